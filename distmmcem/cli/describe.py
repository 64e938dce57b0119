"""The command `inspect`."""

import json
import logging
from typing import Any

import click

from distmmcem.cli import cluster, data, options


@click.command()
@click.argument("source", metavar="DATA")
@options.as_json
@data.columns
@options.categorical
@data.reading
@options.progress
@cluster.options
def inspect(source: str, as_json: bool, **rest: Any) -> None:
    """Print the size of DATA, each column's share of missing cells, and the commonest patterns.

    \b
    Examples:
      distmmcem inspect data.csv
      distmmcem inspect ocean.nc --feature-dim depth --json
    """
    from distmmcem.report.inspection import Inspection

    machines = cluster.ClusterChoice.take(rest)
    with options.showing_progress(rest):
        table = data.Data.take(source, rest).numeric()
        with machines.connected():
            inspection = Inspection.of(table)
    for suspicion in inspection.suspicions():
        logging.getLogger("distmmcem").warning("%s", suspicion)
    click.echo(json.dumps(inspection.as_json()) if as_json else inspection)
