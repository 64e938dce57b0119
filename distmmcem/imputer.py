"""`GaussianMixtureImputer`: a scikit-learn transformer that fills holes from one mixture, or from many."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from distmmcem.analysis.imputer_notes import noted_ensemble
from distmmcem.analysis.ranges import columns_with_holes, constant_columns
from distmmcem.common.arrays import Json, Source
from distmmcem.common.seeds import RandomState
from distmmcem.common.validation import flag, is_auto, whole_number
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.estimator import GaussianMixture
from distmmcem.imputation.bounds import Bounds, require_bounds
from distmmcem.imputation.filling import Imputation
from distmmcem.imputation.imputer_file import OWN_OPTIONS
from distmmcem.imputation.ordered import Ordered
from distmmcem.interface import automatic
from distmmcem.interface.arguments import Columns, Limits, ScaleNames, Steps, rows_of, table_for, table_to_fit
from distmmcem.interface.attributes import describe_input
from distmmcem.interface.fillers import held_by
from distmmcem.interface.where import chosen_cells
from distmmcem.io.places.addresses import PathLike, Storage
from distmmcem.io.places.place import using_storage
from distmmcem.io.table.levels import as_frame
from distmmcem.io.table.table import Layout, Table
from distmmcem.report.progress import showing_progress


def _has_one_mixture(imputer: "GaussianMixtureImputer") -> bool:
    if is_auto(imputer.n_components):
        raise AttributeError(
            "The automatic imputer averages many mixtures. For clusters or densities, use select_model."
        )
    return True


class GaussianMixtureImputer(OneToOneFeatureMixin, TransformerMixin, GaussianMixture):  # type: ignore[misc]
    """Replaces each missing cell with its mean given the row's observed cells.

    `transform` draws nothing, so a row's result does not depend on the other rows. The holes of a constant column
    get its value. `transform` drops an empty column, as scikit-learn's imputers do.

    Parameters
    ----------
    n_components
        "auto" averages regularised mixtures, which it chooses by how well they fill cells that it hides. It has
        `transform`, `impute`, `sample_imputations` and `save`, and of the mixture's parameters it takes
        `categorical`, `scales`, `censored`, `weight_kind`, `effort`, `progress`, `random_state` and those below. It
        chooses scales by itself, unless a dictionary sets those of some columns.

        A number gives one mixture, with the parameters, attributes and methods of `GaussianMixture`. Constant and
        empty columns are no part of that, so `means_` and the like lack them.
    bounds
        "observed" keeps the filled values within each column's range in `fit`, and None leaves them free. A
        dictionary {column: (low, high)} sets those of some columns, with None for an open side. "auto" is "observed"
        for the automatic imputer, and None for one mixture.
    ordered
        Categorical columns whose levels have an order: a list, for numbers or the order of the alphabet, or
        {column: its levels, from the lowest}. A column of an ordered pandas, Arrow or Polars type needs no mention.
        One mixture takes them as categories like any others.
    add_indicator
        `transform` gives an array that ends with a column of 0 and 1 for each column that had holes in `fit`.
    keep_empty_features
        `transform` keeps a column that was never observed, and fills it with 0.

    Attributes
    ----------
    errors_
        Of the automatic imputer: a Series with each column's error in hidden cells, in standard deviations. At 1,
        the filled values are no better than the column's mean. NaN if the column has too few values to tell.
    indicated_
        The positions of the columns that get an indicator.
    notes_
        Sentences on what makes some of the values doubtful.

    Examples
    --------
    >>> X = [[0.1, 0.2], [1.1, 1.9], [1.9, 4.2], [2.9, 5.7], [1.5, float("nan")]]
    >>> GaussianMixtureImputer(method="exact").fit_transform(X)[-1].round(1)
    array([1.5, 3. ])
    >>> x = np.random.default_rng(0).uniform(-2, 2, 500)
    >>> imputer = GaussianMixtureImputer("auto", random_state=0).fit(np.column_stack([x, x**2]))
    >>> imputer.transform([[1.0, np.nan]]).round(1)
    array([[1., 1.]])
    >>> imputer.errors_.round().tolist()  # the square does not tell the sign
    [1.0, 0.0]
    """

    errors_: pd.Series
    indicated_: Sequence[int]

    def __init__(
        self,
        n_components: int | str = 1,
        *,
        bounds: Bounds = "auto",
        ordered: Ordered = None,
        add_indicator: bool = False,
        keep_empty_features: bool = False,
        covariance_type: str = "VVV",
        n_factors: int | str | None = None,
        robust: str | None = None,
        method: str = "mmcem2",
        n_draws: int = 10,
        n_warmup: int | str = "auto",
        patience: int = 1,
        tol: float = 1e-6,
        max_iter: int = 1000,
        init: str = "auto",
        n_init: int | str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        covariances_init: ArrayLike | None = None,
        missingness: str = "ignorable",
        prior: bool | str | Mapping[str, ArrayLike | None] | None = None,
        noise: bool = False,
        equal_weights: bool = False,
        resolution: Steps = "auto",
        weight_kind: str = "frequency",
        fixed: str | Sequence[str] = (),
        categorical: Columns = None,
        scales: ScaleNames = None,
        censored: Limits = None,
        effort: str = "normal",
        memory: str = "auto",
        checkpoint: PathLike | None = None,
        progress: bool | str = "auto",
        random_state: RandomState = None,
    ) -> None:
        # scikit-learn finds the parameters in this signature, so it repeats the mixture's.
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    bootstrap = available_if(_has_one_mixture)(GaussianMixture.bootstrap)
    partial_fit = available_if(_has_one_mixture)(GaussianMixture.partial_fit)
    drift = available_if(_has_one_mixture)(GaussianMixture.drift)
    fit_predict = available_if(_has_one_mixture)(GaussianMixture.fit_predict)
    predict = available_if(_has_one_mixture)(GaussianMixture.predict)
    predict_proba = available_if(_has_one_mixture)(GaussianMixture.predict_proba)
    score_samples = available_if(_has_one_mixture)(GaussianMixture.score_samples)
    factor_scores = available_if(_has_one_mixture)(GaussianMixture.factor_scores)
    outlier_pvalues = available_if(_has_one_mixture)(GaussianMixture.outlier_pvalues)
    residuals = available_if(_has_one_mixture)(GaussianMixture.residuals)
    score = available_if(_has_one_mixture)(GaussianMixture.score)

    def fit(self, X: Source, y: object = None, sample_weight: Source = None, labels: Source = None) -> Self:
        """Fit the mixture, or the mixtures, to the columns that vary. The arguments are `GaussianMixture.fit`'s."""
        with showing_progress(self.progress):
            table = table_to_fit(X, vars(self))
            require_bounds(self.bounds, table.labels)
            indicates, _ = (flag(name, getattr(self, name)) for name in ("add_indicator", "keep_empty_features"))
            fit = self._fit_many if is_auto(self.n_components) else self._fit_one
            fit(table, sample_weight, labels)
            self.indicated_ = columns_with_holes(table) if indicates else []
        describe_input(self, X)
        if empty := [label for j, label in enumerate(table.labels) if j not in self._kept()]:
            warn(f"Column {listed(empty)} is never observed and cannot be imputed, so transform drops it.", DataWarning)
        return self

    def transform(self, X: Source) -> Source:
        """The columns of `get_feature_names_out`, in that order and filled in.

        A pandas or Polars frame gives an array, unless `set_output` says otherwise.
        """
        with showing_progress(self.progress):
            held, kept = held_by(self), self._kept()
            table = table_for(held.fitted, X, type(self).__name__)
            imputation = held.imputation(
                replace(table, layout=_Undressed(table.layout.gridded)), None, self.bounds, False
            )
            values, layout, d = imputation.means(), table.layout, table.shape[1]
            if self.keep_empty_features and held.empty:
                values = np.where(np.isin(range(d), held.empty) & np.isnan(values), 0, values)
            if self.indicated_:
                values = np.concatenate([values, imputation.holes()[:, self.indicated_]], axis=1)
                kept, layout = [*kept, *range(d, values.shape[1])], Layout(categories=layout.categories)
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if wanted == "default":
            return layout.in_order(values, kept)
        if table.levels:
            frame = as_frame(np.asarray(values), range(values.shape[1]), table.levels).iloc[:, kept]
            frame = frame.set_axis(X.index) if isinstance(X, pd.DataFrame) else frame
            return frame if wanted == "pandas" else frame.to_numpy().tolist()  # of which Polars makes typed columns
        return np.asarray(values)[:, kept]

    def impute(
        self,
        X: Source,
        return_std: bool = False,
        *,
        labels: Source = None,
        bounds: Bounds = "auto",
        where: Source = None,
    ) -> Source:
        """As `GaussianMixture.impute`: the result has the form of `X`. The default `bounds` are the imputer's.

        `where` is a list of the columns to fill, or a mask like `X` that is True in the cells to fill.
        """
        with showing_progress(self.progress):
            imputation = self._imputation(X, labels, bounds, False, where)
            return imputation.means_and_deviations() if return_std else imputation.means()

    def sample_imputations(
        self,
        X: Source,
        n_imputations: int,
        random_state: RandomState = None,
        *,
        use_bootstrap: bool = True,
        labels: Source = None,
        bounds: Bounds = "auto",
        where: Source = None,
    ) -> Source:
        """As `GaussianMixture.sample_imputations`, with `bounds` and `where` as in `impute`.

        The automatic imputer's draws always carry the uncertainty of the parameters, and fall on the columns' steps.
        """
        count = whole_number("n_imputations", n_imputations, 1)
        with showing_progress(self.progress):
            imputation = self._imputation(X, labels, bounds, flag("use_bootstrap", use_bootstrap), where)
            return imputation.copies(count, self._seed(random_state))

    def save(self, path: PathLike, storage_options: Storage = None) -> None:
        """Write a JSON file, atomically. From that of one mixture, `load` gives a `GaussianMixture`."""
        with using_storage(storage_options):
            (automatic.save if automatic.ENSEMBLE in vars(self) else GaussianMixture.save)(self, path)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """The fitted columns, less any that were never observed, and then any indicators."""
        names = super().get_feature_names_out(input_features)[vars(self).get(automatic.PLACES, slice(None))]
        return np.array([*names[self._kept()], *(f"missingindicator_{names[j]}" for j in self.indicated_)], object)

    def __getstate__(self) -> Json:
        return automatic.pickled(super().__getstate__())

    def __setstate__(self, state: Json) -> None:
        fitted: Json = {"indicated_": []} if "n_features_in_" in state else {}  # an older pickle lacks these
        super().__setstate__(OWN_OPTIONS | fitted | automatic.unpickled(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit_many(self, table: Table, sample_weight: Source, labels: Source) -> None:
        automatic.require_no_settings(self, labels)
        ensemble, doubts = noted_ensemble(rows_of(table, sample_weight), self.get_params(), self._seed(None))
        automatic.adopt(self, ensemble)
        for note in doubts:
            warn(note, DataWarning)

    def _fit_one(self, table: Table, sample_weight: Source, labels: Source) -> None:
        """It looks for constant columns beforehand, since any start is given without them, and some may be empty."""
        rows = rows_of(table, sample_weight, labels)
        self._fit_rows(rows._replace(constants=constant_columns(rows._replace(labels=None))))
        automatic.forget(self)

    def _imputation(
        self, X: Source, labels: Source, bounds: Bounds, use_bootstrap: bool, where: Source = None
    ) -> Imputation:
        held = held_by(self)
        table = table_for(held.fitted, X, type(self).__name__)
        imputation = held.imputation(table, labels, self.bounds if is_auto(bounds) else bounds, use_bootstrap)
        return replace(imputation, chosen=chosen_cells(where, X, table, held.fitted))

    def _kept(self) -> list[int]:
        held = held_by(self)
        return [j for j in range(held.fitted.n_columns) if self.keep_empty_features or j not in held.empty]


@dataclass(frozen=True)
class _Undressed(Layout):
    """Results stay arrays of rows, and land stays empty."""

    on_grid: bool

    @property
    def gridded(self) -> bool:
        return self.on_grid
