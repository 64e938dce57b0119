"""`distmmcem select`."""

import json
import re
from typing import Any

import click

from distmmcem.cli import cluster, data, options
from distmmcem.cli.fit import claim_model_files, common, deliver


def _sizes(context: click.Context, parameter: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    spans = [re.fullmatch(r"(\d{1,4})(?:(?:-|:|\.\.)(\d{1,4}))?", part) for part in options.split_list(text) or [""]]
    if not all(span and int(span[1]) <= int(span[2] or span[1]) for span in spans):
        raise click.BadParameter(f"{text!r} is not like 1-9 or 2,4,8.")
    return [size for span in spans if span for size in range(int(span[1]), int(span[2] or span[1]) + 1)]


@click.command()
@click.argument("source", metavar="DATA")
@click.option("-g", "--components", "n_components", metavar="RANGE", callback=_sizes, help="[default: 1-9]")
@click.option("--covariance", "covariance_types", metavar="A,B", help="The models to try. [default: all]")
@click.option("--criterion", type=click.Choice(["bic", "icl", "aic"]), help="Lower is better. [default: bic]")
@click.option(
    "--search",
    type=click.Choice(["auto", "full"]),
    help="Fit only the contenders to all rows, or every model. [default: auto]",
)
@common
def select(source: str, output: str | None, overwrite: bool, as_json: bool, **rest: Any) -> None:
    """Choose the number of components and the covariance model for DATA.

    The model and the summary are the winner's. With --json, the summary also has the "table" of all models.

    \b
    Examples:
      distmmcem select data.zarr --seed 0 --output model.json
      distmmcem select data.zarr -g 2-12 --covariance EEE,VVV --criterion icl --workers 4
    """
    from distmmcem.selection import select_model

    where = cluster.ClusterChoice.take(rest)
    claim_model_files(source, output, rest["checkpoint"], overwrite)
    rest["covariance_types"] = options.split_list(rest["covariance_types"])
    with options.showing_progress(rest):
        wanted = data.Data.take(source, rest)
        table = wanted.numeric()
        with where.connected():
            found = select_model(wanted.fittable(table), **options.given(rest))
    summary = found.best.summary()
    text = json.dumps(summary | (found.best._fit.selection or {})) if as_json else f"{found}\n\n{summary}"
    deliver(found.best, output, text)
