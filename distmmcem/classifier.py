"""`GaussianMixtureClassifier`: discriminant analysis with missing values."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import dask.array as da
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from distmmcem.arguments import rows_of, table_for, table_to_fit
from distmmcem.classes import encode_classes
from distmmcem.engine.cluster import compute, current_client
from distmmcem.estimator import GaussianMixture, RandomState
from distmmcem.fitting.groundwork import Rows
from distmmcem.fitting.options import flag, one_of, resolve_seed, whole_number
from distmmcem.io.staging import PathLike
from distmmcem.io.table import Table
from distmmcem.model.missingness import KINDS
from distmmcem.model.values import Parameters
from distmmcem.model_file import CLASSIFIER
from distmmcem.prediction import Prediction
from distmmcem.report.progress import Progress, choose_progress
from distmmcem.report.summary import ClassifierSummary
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
    unlabeled
        The value of `y`, such as -1 or NaN, that marks rows of unknown class. They then help to fit the Gaussians.
        It needs `n_components=1`.
    equal_weights
        Whether the classes are equally probable beforehand. Otherwise they have their shares of the rows.
    method, n_draws, n_warmup, patience, tol, max_iter, n_init, missingness, prior, memory, progress, random_state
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
    n_iter_
        The M-steps of each mixture.
    n_features_in_, feature_names_in_
        The number of columns and, if they have any, their names.
    """

    def __init__(
        self,
        n_components: int | Iterable[int] = 1,
        *,
        covariance_type: str | Iterable[str] | None = None,
        unlabeled: Any = None,
        equal_weights: bool = False,
        method: str = "exact",
        n_draws: int = 10,
        n_warmup: int = 10,
        patience: int = 1,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_init: int | str = "auto",
        missingness: str = "ignorable",
        prior: bool | str | Mapping[str, Any] | None = None,
        memory: str = "auto",
        checkpoint: PathLike | None = None,
        progress: bool | str = "auto",
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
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
        self.memory = memory
        self.checkpoint = checkpoint
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the classes' densities. `sample_weight` counts how often each row occurs."""
        with choose_progress(self.progress):
            rows = rows_of(table_to_fit(X), sample_weight)
            classes, labels = encode_classes(y, rows.table, rows.weights, self.unlabeled)
        return self._fit_rows(rows._replace(labels=labels), classes)

    def predict(self, X: Any) -> Any:
        """Each row's most probable class, (n,)."""
        return self._apply_to(X).labels()

    def predict_proba(self, X: Any) -> Any:
        """The probabilities of `classes_`, (n, classes)."""
        return self._apply_to(X).posteriors()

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

    def save(self, path: PathLike) -> None:
        """Write the classifier to a JSON file, atomically. `load` reads it back."""
        check_is_fitted(self)
        if self.classes_.dtype.kind not in "biufUO":
            raise ValueError(f"Classes of type {self.classes_.dtype} cannot be saved. Use text or numbers.")
        first = self.mixtures_[0]._as_json()["settings"]
        settings = {name: first[name] for name in self.get_params() if name in first}
        settings |= {name: _plain(getattr(self, name)) for name in (*_OWN_OPTIONS, "equal_weights")}
        mixtures = [mixture._as_json() for mixture in self.mixtures_]
        CLASSIFIER.write(path, {"classes": self.classes_.tolist(), "settings": settings, "mixtures": mixtures})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fit_rows(self, rows: Rows, classes: Any) -> Self:
        one_of("missingness", self.missingness, KINDS)
        flag("equal_weights", self.equal_weights)
        options = {name: value for name, value in self.get_params().items() if name not in _OWN_OPTIONS}
        options["random_state"] = resolve_seed(self.random_state)
        if self._sizes() == [1]:
            mixtures = [
                choose(GaussianMixture(**options), rows, len(classes), self.covariance_type, "bic", "auto").best
            ]
        else:
            _require_all_labelled(rows)
            mixtures = [self._fit_class(rows, k, name, options) for k, name in enumerate(classes.tolist())]
        for mixture in mixtures:
            mixture._warn_if_doubtful()
        return self._adopt(classes, mixtures)

    def _fit_class(self, rows: Rows, k: int, name: object, options: dict[str, Any]) -> GaussianMixture:
        members = (rows.labels == k) if rows.weights is None else (rows.labels == k) * rows.weights
        checkpoint = self.checkpoint and f"{self.checkpoint}.{k}"
        template = GaussianMixture(**options).set_params(equal_weights=False, checkpoint=checkpoint)
        try:
            return choose(template, Rows(rows.table, members), self._sizes(), self.covariance_type, "bic", "auto").best
        except ValueError as error:
            raise ValueError(f"In class {name!r}: {error}") from error

    def _sizes(self) -> list[int]:
        given: Any = self.n_components
        sizes = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        return sorted({whole_number("n_components", size, 1) for size in sizes})

    def _adopt(self, classes: Sequence[Any], mixtures: list[GaussianMixture]) -> Self:
        self.classes_, self.mixtures_, first = np.asarray(classes), mixtures, mixtures[0]
        counts = np.array([mixture._fit.score.n_rows for mixture in mixtures])
        shares = np.full(len(counts), 1 / len(counts)) if self.equal_weights else counts / counts.sum()
        self._joint = self._sizes() == [1]
        if (len(first.weights_) if self._joint else len(mixtures)) != len(self.classes_):
            raise ValueError("the mixtures do not match the classes")
        self.class_weights_ = first.weights_ if self._joint else shares
        self.log_likelihood_ = float(sum(each.log_likelihood_ for each in mixtures) + counts @ np.log(shares))
        self.n_parameters_ = sum(each.n_parameters_ for each in mixtures) + (len(counts) - 1) * (not self.equal_weights)
        self.bic_ = -2 * self.log_likelihood_ + self.n_parameters_ * math.log(counts.sum())
        self.n_iter_ = np.array([mixture.n_iter_ for mixture in mixtures])
        self.n_features_in_ = first.n_features_in_
        if hasattr(first, "feature_names_in_"):
            self.feature_names_in_ = first.feature_names_in_
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _apply_to(self, X: Any) -> Prediction:
        check_is_fitted(self)
        with choose_progress(self.progress) as progress:
            return self._prediction(table_for(self.mixtures_[0]._fit, X, type(self).__name__), progress)

    def _prediction(self, table: Table, progress: Progress) -> Prediction:
        """By one mixture of all the classes' components."""
        parts = [mixture._current().parameters for mixture in self.mixtures_]
        if self._joint:
            return replace(Prediction.of(parts[0], table, progress), group_labels=self.classes_)
        sizes = np.array([len(part.weights) for part in parts])
        names = [name for name, part in vars(parts[0]).items() if part is not None]
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        together = Parameters.from_lists(joined | {"weights": joined["weights"] * self.class_weights_.repeat(sizes)})
        prediction = Prediction.of(together, table, progress)
        return replace(prediction, group_starts=np.cumsum(sizes) - sizes, group_labels=self.classes_)


def _require_all_labelled(rows: Rows) -> None:
    unknown = ((rows.labels < 0) if rows.weights is None else (rows.labels < 0) & (rows.weights != 0)).sum()
    if count := int(compute(current_client(), unknown) if isinstance(unknown, da.Array) else unknown):
        raise ValueError(
            f"{count:,} row(s) are unlabeled, which does not combine with a mixture for each class. Leave them out, "
            "or use n_components=1."
        )


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN. A classifier that is loaded and fitted again gets None for that."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str) or (isinstance(value, numbers.Real) and math.isfinite(value)) else None
