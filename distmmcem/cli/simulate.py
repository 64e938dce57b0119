"""`distmmcem simulate`."""

import click

from distmmcem.cli import options
from distmmcem.io.places.addresses import without_secrets


@click.command(context_settings={"show_default": True})
@click.argument("output")
@click.option("-n", "--rows", type=click.IntRange(1), default=100_000, help="The number of rows.")
@click.option("-d", "--columns", type=click.IntRange(1), default=10, help="The number of columns.")
@click.option("-g", "--components", type=click.IntRange(1), default=3, help="The number of components.")
@click.option("--missing", type=click.FloatRange(0, 1, max_open=True), default=0.2, help="The share of missing cells.")
@click.option(
    "--mechanism",
    type=click.Choice(["mcar", "mar"], case_sensitive=False),
    default="mcar",
    help="Under mar, the first column is complete and the others are missing more often where it is large.",
)
@click.option("--separation", type=click.FloatRange(0, 1e6), default=2.0, help="The standard deviation of the means.")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), default="float32", help="The stored type.")
@click.option("--seed", type=click.IntRange(0), default=0, help="One seed gives one store.")
@options.overwrite
@options.progress
def simulate(
    output: str,
    rows: int,
    columns: int,
    components: int,
    missing: float,
    mechanism: str,
    separation: float,
    dtype: str,
    seed: int,
    overwrite: bool,
    progress: bool | None,
) -> None:
    """Write incomplete rows from a random mixture to the Zarr store OUTPUT.

    Memory use does not grow with the number of rows. The true parameters are in the store's attribute
    "truth", and each row's true component in its variable "component".

    \b
    Examples:
      distmmcem simulate data.zarr --rows 2000000 --columns 10 -g 5
      distmmcem simulate mar.zarr --missing 0.3 --mechanism mar --seed 1
    """
    from distmmcem.fitting.settings import require_within_limits
    from distmmcem.io.places.claims import claim_output
    from distmmcem.io.write.simulation import write_simulation
    from distmmcem.model.simulation import Holes, random_mixture

    if missing != missing or separation != separation:
        raise click.UsageError("--missing and --separation must be numbers, not nan.")
    if output.lower().endswith((".csv", ".parquet", ".nc", ".npy", ".xlsx")):
        raise click.UsageError("simulate writes a Zarr store. End its name in .zarr; `convert` makes other formats.")
    require_within_limits(components, columns)
    claim_output(output, overwrite, folder=True)
    truth = random_mixture(components, columns, separation, seed)
    with options.showing_progress({"progress": progress}):
        write_simulation(output, rows, truth, Holes.of(mechanism, missing, truth), dtype, seed)
    click.echo(f"Wrote {rows:,} rows x {columns} columns to {without_secrets(output)}.", err=True)
