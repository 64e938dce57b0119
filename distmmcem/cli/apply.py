"""The commands `predict` and `convert`, and what they share with `impute`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli import cluster, data, options
from distmmcem.cli.findings import SavedModel
from distmmcem.io.places.addresses import without_secrets

if TYPE_CHECKING:
    from distmmcem.analysis.exports import Form
    from distmmcem.analysis.prediction import Prediction
    from distmmcem.io.write.results import Output, Tally

output = options.together(
    click.option(
        "-o",
        "--output",
        required=True,
        help="A path or a URL that ends in .zarr, .nc, .parquet or .csv, or in .parquet/ for a folder.",
    ),
    click.option("--append", is_flag=True, help="Do only the rows that the output lacks. For Zarr and Parquet."),
    click.option("--force", is_flag=True, help="Append even to the output of another model or of other data."),
)
like_input = click.option(
    "--like-input", is_flag=True, help="Keep each variable of a store, with its order of dimensions and floating type."
)
common = options.together(options.overwrite, data.reading, options.progress, cluster.options)


def keep(text: str) -> Callable[[options.Command], options.Command]:
    return options.listing("--keep", metavar="A,B", help=f"Columns of DATA to carry along, such as an id. {text}")


@click.command()
@click.argument("model")
@click.argument("source", metavar="DATA")
@output
@click.option("--outliers", is_flag=True, help="Add each row's outlier p-value.")
@click.option("--residuals", is_flag=True, help="Add each cell's distance from the rest of its row.")
@keep("An index and coordinates always are.")
@common
def predict(model: str, source: str, outliers: bool, residuals: bool, **rest: Any) -> None:
    """Write each row's label, posteriors, uncertainty and log density.

    \b
    Examples:
      distmmcem predict model.json data.csv -o labels.csv --keep id
      distmmcem predict model.json data.zarr -o labels.zarr --append --workers 4
      distmmcem predict model.json ocean.nc -o labels.nc
    """
    from distmmcem.analysis import exports

    machines = cluster.ClusterChoice.take(rest)
    with _exporting(source, model, rest) as (where, target):
        made = exports.predictions(prediction(model, where), options.split_list(rest["keep"]), outliers, residuals)
        with machines.connected():
            target.write(made, {"model": identity_of(model)})


@click.command()
@click.argument("source", metavar="DATA")
@click.argument("target", metavar="[OUTPUT]", required=False)
@click.option("-o", "--output", help="The same as OUTPUT.")
@data.columns
@options.categorical
@like_input
@keep("An index and coordinates always are.")
@common
def convert(source: str, target: str | None, **rest: Any) -> None:
    """Copy the numeric columns of DATA, and any categorical ones, to a Zarr store with good chunks.

    \b
    Examples:
      distmmcem convert big.csv.gz big.zarr --missing-values -999 --keep id
      distmmcem convert ocean.nc -o ocean.zarr --feature-dim depth
    """
    from distmmcem.analysis import exports

    if (target is None) == (rest["output"] is None):
        raise click.UsageError("Name the output once, such as data.zarr.")
    rest["output"] = target or rest["output"]
    machines, kept = cluster.ClusterChoice.take(rest), options.split_list(rest["keep"])
    with _exporting(source, None, rest) as (where, written):
        made = exports.conversion(where.numeric(kept or ()), kept, form_of(rest))
        with machines.connected():
            written.write(made)


def form_of(given: options.Given) -> "Form":
    from distmmcem.analysis.exports import Form

    return Form(given["output"].lower().endswith(".nc"), given["like_input"])


def prediction(model: str, where: data.Data) -> "Prediction":
    import numpy as np

    from distmmcem.analysis.prediction import Prediction
    from distmmcem.fitting.model_file import CLASSIFIER

    if CLASSIFIER.matches(model):  # only then is scikit-learn imported, which takes a second
        from distmmcem.classifier import classification
        from distmmcem.interface.attributes import fit_of
        from distmmcem.loading import load

        classifier = load(model)
        return classification(classifier, where.for_model(fit_of(classifier.mixtures_[0])))
    clusters = SavedModel.read(model).clusters
    fit, table = clusters.fit, where.for_model(clusters.fit)
    if clusters.is_merged:
        return clusters.prediction(table)
    found = Prediction.of(fit, table)
    if not fit.classes:
        return found
    others = [f"component {g}" if g >= 0 else "noise" for g in found.group_labels[len(fit.classes) :]]
    return replace(found, group_labels=np.array([*fit.classes, *others]))


@dataclass(frozen=True)
class Target:
    """Where a command's rows go."""

    path: str
    append: bool
    afresh: bool
    force: bool

    @classmethod
    def claimed(cls, given: options.Given, *inputs: str | None) -> "Target":
        from distmmcem.io.places.claims import claim_output
        from distmmcem.io.write.writers import is_folder

        path, append, afresh, force = (given.get(name, False) for name in ("output", "append", "overwrite", "force"))
        if force and not append:
            raise click.UsageError("--force is for --append. --overwrite replaces an output.")
        claim_output(path, afresh or append, *inputs, folder=is_folder(path, append))
        return cls(path, append, afresh, force)

    def write(self, output: "Output", maker: options.Given | None = None) -> "Tally | None":
        """`maker` tells these results from others, if they may be appended to. None if there was nothing to write."""
        from distmmcem.analysis.growth import first_row_to_append, provenance_of
        from distmmcem.io.write.writers import earlier_output, is_folder, write_output

        name, n_rows, first = without_secrets(self.path), output.table.shape[0], None
        if maker is not None and is_folder(self.path, self.append):
            output = replace(output, provenance=provenance_of(output, maker))
        if self.append:
            output = output.growing()
            if not self.afresh and (earlier := earlier_output(self.path, output)) is not None:
                first = first_row_to_append(name, earlier, output, self.force)
        if first == n_rows:
            click.echo(f"{name} has all {n_rows:,} rows already.", err=True)
            return None
        tally = write_output(self.path, output, first)
        copies = f" in {len(output.copies)} copies" * (len(output.copies) > 1)
        click.echo(f"{'Appended' if first else 'Wrote'} {n_rows - (first or 0):,} rows{copies} to {name}.", err=True)
        return tally


def identity_of(model: str | None) -> str | None:
    """A mixture keeps its own through updates. Any other file has its checksum."""
    import json

    from distmmcem.fitting.model_file import MODEL
    from distmmcem.io.places.place import Place

    if model is None or MODEL.matches(model):
        return model and SavedModel.read(model).clusters.fit.identity
    with (place := Place.of(model)).reaching():
        return str(json.loads(place.files.cat_file(place.path))["sha256"])


@contextmanager
def _exporting(source: str, model: str | None, given: options.Given) -> Iterator[tuple[data.Data, Target]]:
    target = Target.claimed(given, source, model)
    with options.showing_progress(given):
        yield data.Data.take(source, given), target
