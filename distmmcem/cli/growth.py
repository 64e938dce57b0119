"""The commands for a store that grows: `update` and `drift`."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli import cluster, data, options
from distmmcem.cli.findings import SavedModel, print_table
from distmmcem.cli.wording import in_flags
from distmmcem.errors import counted, printable

if TYPE_CHECKING:
    from distmmcem.engine.rows import Rows
    from distmmcem.fitting.fit import Fit

logger = logging.getLogger("distmmcem")

_KINDS = ("share", "mean", "spread", "missing")
_LEVEL = 0.01  # for all the tests together
_MOST_SHOWN = 15
_DRIFTED = 3  # as an exit status. 1 and 2 are errors

_new_rows = options.together(
    click.argument("model"),
    click.argument("source", metavar="DATA"),
    click.option(
        "--from-row",
        type=click.IntRange(0),
        metavar="N",
        help="The first new row, from 0. [default: after those that MODEL read last, if DATA begins with them]",
    ),
    options.weights,
    options.as_json,
    data.reading,
    options.progress,
    cluster.options,
)


@click.command()
@click.option("--forget", type=click.FloatRange(0, 1), default=0.0, help="The share of the old evidence to drop.")
@click.option("-o", "--output", metavar="FILE", help="Write the updated model here. [default: in place of MODEL]")
@options.overwrite
@options.flag("memory")
@_new_rows
def update(forget: float, output: str | None, overwrite: bool, memory: str | None, **given: Any) -> None:
    """Add the new rows of DATA to MODEL. The components keep their numbers.

    DATA is a table of new rows, or the one that MODEL read last after it has grown. Then only its later rows are read,
    so to run this twice changes nothing. If it fails, MODEL is as it was.

    \b
    Examples:
      distmmcem update model.json readings.zarr
      distmmcem update model.json march.csv --forget 0.1 -o newer.json
    """
    from distmmcem.fitting.model_file import MODEL
    from distmmcem.interface.attributes import adopt_again, fit_of
    from distmmcem.io.places.claims import claim_output
    from distmmcem.loading import load

    path, target = given["model"], output or given["model"]
    claim_output(target, overwrite or output is None, given["source"], folder=False)
    if not MODEL.matches(path) and not hasattr(load(path), "covariances_"):
        raise ValueError(
            f"{path} is not one mixture, and only that can be updated. For a merged model, make one with `fit` or "
            "`select`, update that, and merge again."
        )
    model = load(path).set_params(memory=memory or "auto")
    with _opened(old := fit_of(model), given) as (first, rows):
        if rows.table.shape[0]:
            model.partial_fit(rows.table, forget=forget, sample_weight=rows.weights)
    if (new := fit_of(model)).extent and first and rows.table.shape[0]:
        adopt_again(model, replace(new, extent=new.extent.after(old.extent, first)))
    if rows.table.shape[0] or output:
        model.save(target)
    click.echo(json.dumps(model.summary()) if given["as_json"] else str(in_flags(model.summary())))


def _as_limits(context: click.Context, parameter: click.Parameter, text: str | None) -> dict[str, float]:
    try:
        if text is None or "=" not in text:
            return {} if text is None else dict.fromkeys(_KINDS[:3], float(text))
        pairs = (part.split("=") for part in options.split_list(text) or ())
        return {_KINDS[_KINDS.index(kind)]: float(size) for kind, size in pairs}
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a size such as 0.2, or like mean=0.2,missing=0.1.") from None


@click.command()
@options.listing(
    "--fail-above",
    "limits",
    metavar="SIZE",
    callback=_as_limits,
    help=f"Exit with status {_DRIFTED} if a share, a mean or a spread has clearly changed by more. Or by kind, as in "
    "mean=0.2,missing=0.1.",
)
@click.option("--all", "show_all", is_flag=True, help="Print every test, and not only the clear changes.")
@_new_rows
def drift(limits: dict[str, float], show_all: bool, **given: Any) -> None:
    """Print how the new rows of DATA differ from MODEL: in shares, means, spreads and holes.

    The new rows are as in `update`. A change is clear if it is significant at 1%, allowing for the number of tests. Its
    size is in standard deviations for a mean, relative for a spread, and a difference for a share.

    \b
    Example:
      distmmcem drift model.json readings.zarr --fail-above 0.2
    """
    from distmmcem.analysis.drift import drift

    saved = SavedModel.read(given["model"])
    if saved.clusters.is_merged:
        logger.info("The changes are by component. Its clusters are of the components %s.", saved.clusters.groups)
    with _opened(saved.clusters.fit, given) as (_, rows):
        if not rows.table.shape[0]:
            click.echo("[]" * given["as_json"], nl=given["as_json"])
            return
        found = drift(saved.clusters.fit, rows)
    clear = found[found["p_value"] < _LEVEL / max(found["p_value"].count(), 1)]
    if show_all or given["as_json"]:
        print_table(found, given["as_json"])
    elif len(clear):
        print_table(clear.head(_MOST_SHOWN), False)
    more = " --all prints them all." * (len(clear) > _MOST_SHOWN and not (show_all or given["as_json"]))
    logger.info("%d of %d tests show a clear change.%s", len(clear), found["p_value"].count(), more)
    if len(past := clear[clear["size"].abs() > clear["what"].map(limits).astype(float)]):
        worst = past.iloc[int(past["size"].abs().to_numpy().argmax())].dropna()
        where = "".join(f", {name} {printable(str(worst[name]))}" for name in ("cluster", "column") if name in worst)
        logger.info(
            "The limit is passed by %s. The largest is %+.3g: %s%s.",
            counted(len(past), "change"),
            worst["size"],
            worst["what"],
            where,
        )
        raise click.exceptions.Exit(_DRIFTED)


@contextmanager
def _opened(fit: "Fit", given: options.Given) -> Iterator[tuple[int, "Rows"]]:
    """The first new row, and the rows from there on."""
    from distmmcem.analysis.growth import first_unseen_row
    from distmmcem.engine.rows import Rows

    machines = cluster.ClusterChoice.take(given)
    with options.showing_progress(given):
        where = data.Data.take(given["source"], given)
        table, weights = where.weighted(where.for_model(fit), given["weights"], keep=True)[:2]
        with machines.connected():
            first, n_rows = (
                first_unseen_row(fit, table) if given["from_row"] is None else given["from_row"],
                table.shape[0],
            )
            if first > n_rows:
                raise click.UsageError(f"--from-row is {first:,}, but DATA has only {n_rows:,} rows.")
            logger.info(
                "%s of the %s rows are new.",
                f"{n_rows - first:,}" if 0 < first < n_rows else "None" if first else "All",
                f"{n_rows:,}",
            )
            if first == n_rows and given["from_row"] is None:
                logger.info("So nothing is done. Old rows are known by their two ends; --from-row 0 takes them all.")
            yield first, Rows(table.only_rows(range(first, n_rows)), None if weights is None else weights[first:])
