"""The commands that fit: `fit`, `select` and `classify`."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import click

from distmmcem.cli import cluster, data, options
from distmmcem.cli.wording import in_flags

if TYPE_CHECKING:
    from distmmcem.classifier import GaussianMixtureClassifier
    from distmmcem.estimator import GaussianMixture
    from distmmcem.io.table.rows import Array
    from distmmcem.io.table.table import Table

Fitted = TypeVar("Fitted", "GaussianMixture", "GaussianMixtureClassifier")

_output = options.together(
    click.option("-o", "--output", metavar="FILE", help="Write the model to this JSON file."),
    options.overwrite,
    click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON."),
)
_common = options.together(options.fitting, _output, data.columns, data.reading, cluster.options)


@click.command()
@click.argument("source", metavar="DATA")
@click.option("-g", "--components", "n_components", type=int, required=True, help="The number of components.")
@options.covariance
@click.option("--start", metavar="MODEL", help="Start from the weights, means and covariances in this model file.")
@options.flag("fixed", options.listing, metavar="A,B")
@options.clustering
@_common
def fit(start: str | None, **given: Any) -> None:
    """Fit a mixture to DATA and print its summary.

    \b
    Examples:
      distmmcem fit data.zarr -g 3 --seed 0 --output model.json
      distmmcem fit data.zarr -g 3 --covariance EEE --method exact --columns x0,x1 --json
      distmmcem fit data.zarr -g 5 --workers 4 --checkpoint state.json
      distmmcem fit data.csv -g 3 --noise --prior --bootstrap 200
    """
    from distmmcem.estimator import GaussianMixture

    if given["fixed"] and start is None:
        raise click.UsageError("--fixed needs --start, the model file that has the values to hold.")
    job = _Job(given | {"fixed": options.split_list(given["fixed"])})
    model = GaussianMixture(**job.options)
    _check(model.get_params() | {"fixed": ()})
    if start is not None:
        model.set_params(**job.start_from(start))
    job.cluster(lambda table, rows: model.fit(table, **rows), _summary)


@click.command()
@click.argument("source", metavar="DATA")
@options.sizes("[default: 1-9]")
@options.listing("--covariance", "covariance_types", metavar="A,B", help="The models to try. [default: all]")
@click.option("--criterion", type=click.Choice(["bic", "icl", "aic"]), help="Lower is better. [default: bic]")
@click.option(
    "--search",
    type=click.Choice(["auto", "full"]),
    help="Fit only the contenders to all rows, or every model. [default: auto]",
)
@options.clustering
@_common
def select(**given: Any) -> None:
    """Choose the number of components and the covariance model for DATA.

    The model and the summary are the winner's. With --json, the summary also has the "table" of all models.
    --missingness may list several kinds to compare.

    \b
    Examples:
      distmmcem select data.zarr --seed 0 --output model.json
      distmmcem select data.zarr -g 2-12 --covariance EEE,VVV --criterion icl --workers 4
      distmmcem select data.csv -g 3 --missingness ignorable,mnarz,mnarzj
    """
    from distmmcem.selection import select_model

    job = _Job(given | {name: options.split_list(given[name]) for name in ("covariance_types", "missingness")})
    job.cluster(lambda table, rows: select_model(table, **rows, **job.options).best, _ranking)


@click.command()
@click.argument("source", metavar="DATA")
@click.option("--labels", metavar="COLUMN", required=True, help="The classes. A blank is a row without one.")
@click.option("--unlabeled", metavar="VALUE", help="Another value that marks a row without a class, such as -1.")
@options.sizes("Components in each class, chosen by BIC. [default: 1]")
@options.listing("--covariance", "covariance_type", metavar="A,B", help="The models to try. [default: all]")
@options.flag("method", shown="exact")
@_common
def classify(unlabeled: str | None, **given: Any) -> None:
    """Learn the classes in one column of DATA from the others. `predict` then classifies new rows.

    \b
    Examples:
      distmmcem classify train.csv --labels species -o classifier.json
      distmmcem classify train.parquet --labels species -g 1-5 -o classifier.json
    """
    from distmmcem.classifier import GaussianMixtureClassifier, fit_classes
    from distmmcem.cli.labels import take_classes
    from distmmcem.engine.rows import Rows

    job = _Job(given | {"covariance_type": options.split_list(given["covariance_type"])})
    model = GaussianMixtureClassifier(**job.options)
    with job.progress:
        table, weights = job.read()
        with job.machines.connected():
            table, classes, labels = take_classes(table, job.labels, unlabeled)
            fit_classes(model, Rows(job.data.fittable(table), weights), labels, classes)
    job.deliver(model, _summary)


class _Job:
    """What the commands share. `options` are what is left for the library."""

    def __init__(self, given: options.Given) -> None:
        from distmmcem.io.places.claims import claim_output

        self.machines = cluster.ClusterChoice.take(given)
        source, overwrite, self._output, self._as_json = map(given.pop, ("source", "overwrite", "output", "as_json"))
        self._checkpoint, self.labels, self._n_replicates = (
            given["checkpoint"],
            given.pop("labels"),
            given.pop("bootstrap", None),
        )
        self._weights = given.pop("weights")
        if self._output is not None:
            claim_output(self._output, overwrite, source, self._checkpoint, folder=False)
        if self._checkpoint is not None:
            claim_output(self._checkpoint, True, source, folder=False)
        self.progress = options.showing_progress(given)
        self.data = data.Data.take(source, given)
        self.options = options.given(given)

    def start_from(self, path: str) -> options.Given:
        """The estimator's arguments. The columns are that model's, if it has names for them."""
        from distmmcem.fitting.model_file import MODEL, checked_fit
        from distmmcem.model.in_place import with_constants

        with MODEL.read(path) as document:
            fit = checked_fit(document)
        if (size := fit.settings.n_components) != self.options["n_components"]:
            raise ValueError(f"{path} has {size} components. Start from it with --components {size}.")
        if fit.columns is not None:
            self.data = replace(self.data, options=replace(self.data.options, columns=fit.columns))
        if fit.family.factors or not replace(fit.encoding, constants={}).is_plain:
            raise ValueError(
                f"{path} has factors, categories, scales or limits, which a start cannot carry. Leave out --start."
            )
        weights, means, covariances, *_ = with_constants(fit.parameters.of_gaussians(), fit.encoding).values()
        return {"weights_init": weights / weights.sum(), "means_init": means, "covariances_init": covariances}

    def read(self) -> tuple["Table", "Array | None"]:
        """The table and its weights."""
        table = self.data.numeric([] if self.labels is None else [self.labels], to_fit=True)
        return self.data.weighted(table, self._weights)[:2]

    def cluster(
        self,
        fit: Callable[["Table", options.Given], "GaussianMixture"],
        describe: Callable[["GaussianMixture", bool], str],
    ) -> None:
        from distmmcem.cli.labels import take_labels

        model = None
        try:
            with self.progress:
                table, weights = self.read()
                with self.machines.connected():
                    table, labels = (table, None) if self.labels is None else take_labels(table, self.labels, "-1")
                    table = self.data.fittable(table)
                    model = fit(table, {"sample_weight": weights, "labels": labels})
                    if self._n_replicates:
                        checkpoint = self._checkpoint and f"{self._checkpoint}.bootstrap"
                        model.bootstrap(
                            table, self._n_replicates, sample_weight=weights, labels=labels, checkpoint=checkpoint
                        )
        finally:  # a bootstrap that fails does not cost the fit
            if model is not None:
                self.deliver(model, describe)

    def deliver(self, model: Fitted, describe: Callable[[Fitted, bool], str]) -> None:
        """The summary is printed even if the file cannot be written, so that the work is not lost."""
        try:
            if self._output is not None:
                model.save(self._output)
        finally:
            click.echo(describe(model, self._as_json))


def _check(given: options.Given) -> None:
    """A wrong option should not wait for the data, or for a cluster."""
    from distmmcem.fitting.settings import Settings

    Settings.of(given, n_columns=1)


def _summary(model: "GaussianMixture | GaussianMixtureClassifier", as_json: bool) -> str:
    return json.dumps(model.summary()) if as_json else str(in_flags(model.summary()))


def _ranking(model: "GaussianMixture", as_json: bool) -> str:
    from distmmcem.interface.attributes import fit_of
    from distmmcem.report.summary import as_frame, describe_leaders

    selection = fit_of(model).selection
    assert selection is not None
    if as_json:
        return json.dumps(model.summary() | selection._asdict())
    return f"{describe_leaders(as_frame(selection), selection.criterion)}\n\n{in_flags(model.summary())}"
