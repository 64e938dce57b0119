"""`GaussianMixtureClassifier`: discriminant analysis with missing values."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Self

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from distmmcem.analysis.prediction import Prediction
from distmmcem.common.arrays import Json, Source
from distmmcem.common.host import current_client
from distmmcem.common.seeds import RandomState, resolve_seed
from distmmcem.common.validation import flag, one_of
from distmmcem.engine.cluster import compute
from distmmcem.engine.rows import ClassNames, Rows
from distmmcem.errors import SelectionWarning
from distmmcem.estimator import GaussianMixture
from distmmcem.fitting.model_file import CLASSIFIER
from distmmcem.fitting.preparation import for_each_class
from distmmcem.fitting.settings import Settings
from distmmcem.interface.arguments import Columns, Limits, ScaleNames, Steps, rows_of, table_for, table_to_fit
from distmmcem.interface.attributes import describe_input, document_of, fit_of, unpickled, warn_of
from distmmcem.interface.classes import encode_classes
from distmmcem.io.places.addresses import PathLike, Storage
from distmmcem.io.table.rows import Array
from distmmcem.io.table.table import Table
from distmmcem.model.terms.missingness import KINDS
from distmmcem.report.progress import showing_progress
from distmmcem.report.summary import ClassifierSummary
from distmmcem.search.scaling import with_encoding
from distmmcem.search.select import checked_sizes
from distmmcem.selection import choose

_OWN_OPTIONS = ("n_components", "covariance_type", "unlabeled")


class GaussianMixtureClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Assigns each row to the class under which its observed cells are most probable.

    `X` is as for `GaussianMixture`, and `y` may be lazy too.

    Parameters
    ----------
    n_components
        With 1, each class is one Gaussian, and the covariance model says what the classes share: "EEE" is linear and
        "VVV" quadratic discriminant analysis. With more, or a range such as `range(1, 6)`, each class has a mixture
        of its own, chosen by BIC.
    covariance_type
        A model, or several among which BIC chooses. By default, all 14.
    n_factors
        For a wide table: the number of factors that the classes share, or "auto". It needs `n_components=1`.
    unlabeled
        The value of `y`, such as -1 or NaN, that marks rows of unknown class. They then help to fit the Gaussians.
        It needs `n_components=1`.
    equal_weights
        Whether the classes are equally probable beforehand. Otherwise they have their shares of the rows.
    method, n_draws, n_warmup, patience, tol, max_iter, n_init, effort
        As for `GaussianMixture`.
    robust, missingness, prior, resolution, weight_kind, memory, progress, random_state
        As for `GaussianMixture`.
    checkpoint
        As for `GaussianMixture`. With a mixture for each class, ".0", ".1" and so on are added to the name.

    Attributes
    ----------
    classes_, class_weights_
        The classes in order, and their probabilities beforehand.
    mixtures_
        A list of `GaussianMixture`: one whose components are the classes, or one for each class.
    log_likelihood_, n_parameters_, bic_
        Of the rows together with their classes.
    notes_
        Those of the mixtures.
    n_iter_
        The M-steps of each mixture.
    n_features_in_, feature_names_in_
        The number of columns and, if they have any, their names.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 2)) + np.repeat([[0], [8]], 50, axis=0)
    >>> classifier = GaussianMixtureClassifier(random_state=0).fit(X, ["near"] * 50 + ["far"] * 50)
    >>> classifier.predict([[0.3, np.nan], [np.nan, 7.5]]).tolist()
    ['near', 'far']
    """

    classes_: np.ndarray
    mixtures_: list[GaussianMixture]

    def __init__(
        self,
        n_components: int | Iterable[int] = 1,
        *,
        covariance_type: str | Iterable[str] | None = None,
        n_factors: int | str | None = None,
        robust: str | None = None,
        unlabeled: object = None,
        equal_weights: bool = False,
        method: str = "exact",
        n_draws: int = 10,
        n_warmup: int | str = "auto",
        patience: int = 1,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_init: int | str = "auto",
        missingness: str = "ignorable",
        prior: bool | str | Mapping[str, ArrayLike | None] | None = None,
        resolution: Steps = "auto",
        weight_kind: str = "frequency",
        categorical: Columns = None,
        scales: ScaleNames = None,
        censored: Limits = None,
        effort: str = "normal",
        memory: str = "auto",
        checkpoint: PathLike | None = None,
        progress: bool | str = "auto",
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.n_factors = n_factors
        self.robust = robust
        self.unlabeled = unlabeled
        self.equal_weights = equal_weights
        self.method = method
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.patience = patience
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.missingness = missingness
        self.prior = prior
        self.resolution = resolution
        self.weight_kind = weight_kind
        self.categorical = categorical
        self.scales = scales
        self.censored = censored
        self.effort = effort
        self.memory = memory
        self.checkpoint = checkpoint
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Source, y: Source, sample_weight: Source = None) -> Self:
        """Fit the classes' densities. `sample_weight` is read as `weight_kind` says."""
        with showing_progress(self.progress):
            rows = rows_of(table_to_fit(X, vars(self)), sample_weight)
            classes, labels = encode_classes(y, rows.table, rows.weights, self.unlabeled)
            fit_classes(self, rows, labels, classes)
        describe_input(self, X)
        return self

    def predict(self, X: Source) -> Source:
        """Each row's most probable class, (n,)."""
        with self._applied_to(X) as prediction:
            return prediction.labels()

    def predict_proba(self, X: Source) -> Source:
        """The probabilities of `classes_`, (n, classes)."""
        with self._applied_to(X) as prediction:
            return prediction.posteriors()

    def summary(self) -> ClassifierSummary:
        """The fit as a dictionary of plain values that prints as a table."""
        check_is_fitted(self)
        return ClassifierSummary(
            classes=self.classes_.tolist(),
            class_weights=self.class_weights_.tolist(),
            log_likelihood=self.log_likelihood_,
            n_parameters=self.n_parameters_,
            bic=self.bic_,
            mixtures=[mixture.summary() for mixture in self.mixtures_],
        )

    def save(self, path: PathLike, storage_options: Storage = None) -> None:
        """Write the classifier to a JSON file, atomically. `load` reads it back."""
        check_is_fitted(self)
        if self.classes_.dtype.kind not in "biufUO":
            raise ValueError(f"Classes of type {self.classes_.dtype} cannot be saved. Use text or numbers.")
        mixtures = list(map(document_of, self.mixtures_))
        first = mixtures[0]["settings"]
        settings = {name: first[name] for name in self.get_params() if name in first}
        settings |= {name: _plain(getattr(self, name)) for name in (*_OWN_OPTIONS, "equal_weights")}
        CLASSIFIER.write(
            path, {"classes": self.classes_.tolist(), "settings": settings, "mixtures": mixtures}, storage_options
        )

    def __setstate__(self, state: Json) -> None:
        super().__setstate__(unpickled(self, state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @contextmanager
    def _applied_to(self, X: Source) -> Iterator[Prediction]:
        check_is_fitted(self)
        with showing_progress(self.progress):
            yield classification(self, table_for(fit_of(self.mixtures_[0]), X, type(self).__name__))


def fit_classes(classifier: GaussianMixtureClassifier, rows: Rows, labels: Array, classes: np.ndarray) -> None:
    """`labels` are places among the `classes`, or -1."""
    one_of("missingness", classifier.missingness, KINDS)
    flag("equal_weights", classifier.equal_weights)
    options = {name: value for name, value in classifier.get_params().items() if name not in _OWN_OPTIONS}
    options["random_state"] = resolve_seed(classifier.random_state)
    sizes, models = checked_sizes(classifier.n_components), classifier.covariance_type
    if classifier.weight_kind == "survey" and sizes != [1]:
        raise ValueError(
            "weight_kind='survey' does not combine with a mixture for each class, which would scale each class's "
            "weights by itself. Use n_components=1, or divide the weights by their mean and use 'frequency'."
        )
    if classifier.n_factors is not None and sizes != [1]:
        raise ValueError(
            "n_factors does not combine with a mixture for each class, which would give each class factors of its own. "
            "Use n_components=1."
        )
    if sizes == [1]:
        chosen = [choose(GaussianMixture(**options), rows._replace(labels=labels), len(classes), models, "bic", "auto")]
    else:
        _require_all_labelled(labels, rows.weights)
        shared = Settings.of(vars(GaussianMixture(**options)), len(rows.encoding.numeric))
        rows, chosen = for_each_class(with_encoding(rows._replace(labels=labels), shared, [len(classes)])), []
        for k, name in enumerate(classes.tolist()):
            weights = (labels == k) if rows.weights is None else (labels == k) * rows.weights
            members = rows._replace(weights=weights, labels=None, classes=ClassNames())
            checkpoint = classifier.checkpoint and f"{classifier.checkpoint}.{k}"
            template = GaussianMixture(**options).set_params(equal_weights=False, checkpoint=checkpoint)
            try:
                chosen.append(choose(template, members, sizes, models, "bic", "auto"))
            except ValueError as error:
                raise ValueError(f"In class {name!r}: {error}") from error
    adopt_mixtures(classifier, classes, [found.best for found, _ in chosen])
    # A class's density may well want more components; that does not make the classifier misleading.
    warn_of(note for _, notes in chosen for note in notes if note.warning is not SelectionWarning)


def adopt_mixtures(classifier: GaussianMixtureClassifier, classes: ArrayLike, mixtures: list[GaussianMixture]) -> None:
    """One whose components are the classes, or one for each class."""
    classes, first, equal = np.asarray(classes), mixtures[0], classifier.equal_weights
    if len(classes) != (len(first.weights_) if len(mixtures) < len(classes) else len(mixtures)):
        raise ValueError("the mixtures do not match the classes")
    counts = np.array([fit_of(mixture).score.n_rows for mixture in mixtures])
    shares = np.full(len(counts), 1 / len(counts)) if equal else counts / counts.sum()
    log_likelihood = float(sum(each.log_likelihood_ for each in mixtures) + counts @ np.log(shares))
    n_parameters = sum(each.n_parameters_ for each in mixtures) + (len(counts) - 1) * (not equal)
    if scales := fit_of(first).encoding.scales:  # which the classes share
        n_parameters -= (len(mixtures) - 1) * scales.n_parameters
    classifier.__dict__.pop("feature_names_in_", None)
    classifier.__dict__.update(
        {name: value for name, value in vars(first).items() if name in ("n_features_in_", "feature_names_in_")},
        classes_=classes,
        notes_=list(dict.fromkeys(note for mixture in mixtures for note in mixture.notes_)),
        mixtures_=mixtures,
        class_weights_=first.weights_ if len(mixtures) < len(classes) else shares,
        log_likelihood_=log_likelihood,
        n_parameters_=n_parameters,
        bic_=-2 * log_likelihood + n_parameters * math.log(counts.sum()),
        n_iter_=np.array([mixture.n_iter_ for mixture in mixtures]),
    )


def classification(classifier: GaussianMixtureClassifier, table: Table) -> Prediction:
    fits = list(map(fit_of, classifier.mixtures_))
    return Prediction.of_classes(fits, classifier.class_weights_, classifier.classes_, table)


def _require_all_labelled(labels: Array, weights: Array | None) -> None:
    unknown = ((labels < 0) if weights is None else (labels < 0) & (weights != 0)).sum()
    if count := int(compute(current_client(), unknown) if isinstance(unknown, da.Array) else unknown):
        raise ValueError(
            f"{count:,} row(s) are unlabeled, which does not combine with a mixture for each class. Leave them out, "
            "or use n_components=1."
        )


def _plain(value: object) -> object:
    """For JSON, which has no NaN. A classifier that is loaded and fitted again gets None for that."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str) or (isinstance(value, numbers.Real) and math.isfinite(value)) else None
