"""`distmmcem fit`."""

import json
from typing import Any

import click

from distmmcem.cli import cluster, options


@click.command()
@click.argument("data")
@click.option("-g", "--components", "n_components", type=int, required=True, help="The number of components.")
@click.option("--covariance", "covariance_type", metavar="MODEL", help="EII to VVV, as in mclust. [default: VVV]")
@click.option("-o", "--output", metavar="FILE", help="Write the model to this JSON file.")
@options.overwrite
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@options.data
@options.fitting
@cluster.options
def fit(data: str, output: str | None, overwrite: bool, as_json: bool, **rest: Any) -> None:
    """Fit a mixture to DATA and print its summary.

    \b
    Examples:
      distmmcem fit data.zarr -g 3 --seed 0 --output model.json
      distmmcem fit data.zarr -g 3 --covariance EEE --method exact --columns x0,x1 --json
      distmmcem fit data.zarr -g 5 --workers 4 --checkpoint state.json
    """
    from distmmcem.estimator import GaussianMixture
    from distmmcem.fitting.settings import Settings
    from distmmcem.io.outputs import claim_output

    where = cluster.ClusterChoice.take(rest)
    if output is not None:
        claim_output(output, overwrite, data, rest["checkpoint"], folder=False)
    if rest["checkpoint"] is not None:
        claim_output(rest["checkpoint"], True, data, folder=False)
    table = options.take_table(data, rest)
    model = GaussianMixture(**options.given(rest))
    Settings.of(vars(model), table.shape[1])  # a wrong option should not wait for a cluster to start
    with where.connected():
        model.fit(table)
    summary = model.summary()
    try:
        if output is not None:
            model.save(output)
    finally:  # the summary holds the parameters, so a failed write loses no work
        click.echo(json.dumps(summary) if as_json else summary)
