"""`distmmcem fit`."""

import json
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli import cluster, data, options

if TYPE_CHECKING:
    from distmmcem.estimator import GaussianMixture


common = options.together(
    click.option("-o", "--output", metavar="FILE", help="Write the model to this JSON file."),
    options.overwrite,
    click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON."),
    data.columns,
    data.reading,
    options.fitting,
    cluster.options,
)


@click.command()
@click.argument("source", metavar="DATA")
@click.option("-g", "--components", "n_components", type=int, required=True, help="The number of components.")
@click.option("--covariance", "covariance_type", metavar="MODEL", help="EII to VVV, as in mclust. [default: VVV]")
@common
def fit(source: str, output: str | None, overwrite: bool, as_json: bool, **rest: Any) -> None:
    """Fit a mixture to DATA and print its summary.

    \b
    Examples:
      distmmcem fit data.zarr -g 3 --seed 0 --output model.json
      distmmcem fit data.zarr -g 3 --covariance EEE --method exact --columns x0,x1 --json
      distmmcem fit data.zarr -g 5 --workers 4 --checkpoint state.json
    """
    from distmmcem.estimator import GaussianMixture
    from distmmcem.fitting.settings import Settings

    where = cluster.ClusterChoice.take(rest)
    claim_model_files(source, output, rest["checkpoint"], overwrite)
    with options.showing_progress(rest):
        wanted = data.Data.take(source, rest)
        model = GaussianMixture(**options.given(rest))
        Settings.of(vars(model), n_columns=1)  # a wrong option should not wait for the data, or for a cluster
        table = wanted.numeric()
        with where.connected():
            model.fit(wanted.fittable(table))
    deliver(model, output, json.dumps(model.summary()) if as_json else str(model.summary()))


def claim_model_files(source: str, output: str | None, checkpoint: str | None, overwrite: bool) -> None:
    from distmmcem.io.outputs import claim_output

    if output is not None:
        claim_output(output, overwrite, source, checkpoint, folder=False)
    if checkpoint is not None:
        claim_output(checkpoint, True, source, folder=False)


def deliver(model: "GaussianMixture", output: str | None, text: str) -> None:
    """The summary is printed even if the file cannot be written, so that the work is not lost."""
    try:
        if output is not None:
            model.save(output)
    finally:
        click.echo(text)
