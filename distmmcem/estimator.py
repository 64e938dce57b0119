"""`GaussianMixture`: validate, delegate, label the result."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags

from distmmcem.analysis.bootstrap import bootstrap_fit
from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.merged_file import Merge
from distmmcem.analysis.drift import drift
from distmmcem.analysis.prediction import Prediction
from distmmcem.bootstrap import Bootstrap
from distmmcem.common.arrays import Floats, Integers, Json, Source
from distmmcem.common.options import METHODS
from distmmcem.common.seeds import RandomState, fresh_seed, resolve_seed
from distmmcem.common.validation import flag, one_of, share, whole_number
from distmmcem.engine.rows import Rows
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.model_file import MODEL
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.update import update_fit
from distmmcem.imputation.bounds import Bounds
from distmmcem.imputation.filling import Imputation
from distmmcem.interface.arguments import (
    Columns,
    Limits,
    ScaleNames,
    Steps,
    execution_of,
    given_parameters,
    rows_of,
    table_for,
    table_to_fit,
)
from distmmcem.interface.attributes import (
    Covariances,
    adopt,
    adopt_again,
    adopt_outcome,
    adopt_update,
    describe_input,
    document_of,
    fit_of,
    pickled,
    unpickled,
    warn_of,
)
from distmmcem.interface.cluster_methods import ClusterMethods
from distmmcem.io.places.addresses import PathLike, Storage
from distmmcem.io.table.levels import as_frame
from distmmcem.merged import MergedMixture
from distmmcem.model.criteria import Score
from distmmcem.model.sampling import sample_levels, sample_rows
from distmmcem.report.progress import showing_progress
from distmmcem.report.summary import Summary
from distmmcem.search.fit import fit_rows


class GaussianMixture(ClusterMethods, DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A Gaussian mixture fitted by maximum likelihood to rows with missing values.

    `X` is always a table from `open_table` or anything that it accepts. Results follow it: NumPy arrays for
    data in memory, lazy Dask arrays for Dask arrays and stores, xarray for xarray. Work runs on the current
    `distributed.Client` if there is one, else on Dask's threads.

    Parameters
    ----------
    n_components
        The number of components, G.
    covariance_type
        One of mclust's 14 models, from "EII" to "VVV"; "E" or "V" for one column; or scikit-learn's "full",
        "tied", "diag" or "spherical".
    n_factors
        For a wide table, of up to 20,000 columns: the number of factors, q, or "auto". The components are then Gaussian
        on the factors, to which `covariance_type` applies, and share the loadings and each column's noise. It takes no
        start, `missingness`, `prior`, `noise`, `censored` or steps.
    robust
        "rows" makes the components Student t, each with its own degrees of freedom, so that far rows count for little.
        "cells" needs factors, and gives each cell's noise a t law, so that one bad cell does not spoil its row.
    method
        The E-step. "mmcem2" draws the missing cells for every component, "mmcem1" also draws the labels, and
        "exact" is the deterministic limit of both, which is also the fastest.
    n_draws
        Draws for each row, S, in the Monte Carlo methods.
    n_warmup
        The Monte Carlo methods first run this many iterations, T, on all rows and keep the best. "auto" is the paper's
        10 on small tables. On large ones, for "exact" too, a sample does the climbing and a few passes correct it.
    patience
        The fit stops after this many successive iterations, K, without improvement.
    tol
        An iteration is no improvement if the gain in log-likelihood per row that is still to come is below this.
    max_iter
        The most M-steps on the whole table.
    init
        "auto" needs no complete row. "complete_cases" starts from a fit to the complete rows.
    n_init
        The number of candidate starts. "auto" is up to 30, as the `effort` allows; 1 is agglomeration alone.
    weights_init, means_init, covariances_init
        Shapes (G,), (G, d) and (G, d, d). With all three, EM starts exactly there and keeps their order.
    missingness
        "ignorable" takes values to be missing at random. With "mnarzj" each component has its own chance of a
        hole in each column, and with "mnarz" one for all columns. The likelihood then includes the holes.
    prior
        "default" or True is the conjugate prior of Fraley and Raftery, scaled from the data, which keeps components
        from collapsing. A dictionary sets some of its "shrinkage", "mean", "dof" and "scale".
    noise
        Adds a uniform component for outliers. Its label is -1, and its posterior is the last.
    equal_weights
        Gives all Gaussian components one weight.
    resolution
        The step in which values were recorded: one for all columns, or a dictionary by column. A value then stands
        for an interval, so no component can win by resting on ties. "auto" finds the steps and uses them only where
        plain maximum likelihood is not sound; where a fit imputes wildly it also adds a weak prior. None does neither.
    weight_kind
        "frequency" weights count rows. For "survey" weights only the ratios matter.
    fixed
        Any of "weights", "means" and "covariances", to be held at their `*_init`.
    categorical
        Columns that have a probability for each level in each component. "auto" takes the text, boolean and
        categorical ones, and leaves out identifiers. `means_` and `covariances_` are of the other columns, in order.
    scales
        {column: "log", "asinh" or "power"}, or "auto" to choose by the mixture's likelihood. `means_` and
        `covariances_` are on those scales. Likelihoods and all results for rows are in the columns' own units.
    censored
        {column: (low, high)}, either of which may be None. A value at or past a limit means "at least that far".
        Text cells such as "<0.5" mean that by themselves.
    effort
        "quick", "normal" or "thorough": how much work a fit may take. "normal" allows what 300 exact iterations cost,
        or a second or two if that is more, and gives a third of it to the search for a good maximum. A note says when
        that ends a fit. It never overrides `n_init`, nor a stopping rule that you have changed.
    memory
        For large data: "resident" keeps it in the workers' memory, "disk" on their local disks, and "stream" reads it
        on every pass. "auto" keeps it in memory if it fits, and else on disk if the source is slow to read.
    checkpoint
        A file in which the state is saved after every iteration. The same call resumes from it.
    progress
        Whether to show progress on standard error. "auto" does in terminals and notebooks.
    random_state
        One seed gives one fit, to round-off, on any chunking and any cluster.

    Attributes
    ----------
    weights_, means_, covariances_
        Shapes (G,), (G, d) and (G, d, d), whatever the model. A constant column has its value and no variance.
        With factors, `covariances_` is made each time that it is asked for.
    n_factors_, loadings_, noise_variances_
        q, (d, q) and (d,); None without factors. A row is its `factor_scores` times `loadings_.T`, plus the mixture's
        mean and noise. No noise variance is below 1% of its column's variance, unless `resolution` is None.
    degrees_of_freedom_
        (G,), or None unless `robust`. `covariances_` and `noise_variances_` are then the t's squared scales.
    category_probabilities_
        {column: DataFrame}, with a row for each component and a column for each level.
    scales_
        {column: name} of the scales that are not linear. `summary` shows their formulas.
    missing_rates_
        (G, d): the chance that a cell is missing. None for an ignorable fit.
    noise_weight_
        What `weights_` leaves of 1.
    resolution_
        (d,): the steps that were used, and 0 for the columns that have none.
    notes_
        Sentences on what to know about this fit, each with its remedy. Those that make it misleading are warnings too.
    prior_
        The whole prior as a dictionary, or None.
    bootstrap_
        The latest result of `bootstrap`, or None.
    log_likelihood_, bic_
        Of the observed data under exactly these parameters. A lower BIC is better.
    n_parameters_
        The number of free parameters.
    n_iter_, history_
        The number of M-steps on the whole table, and the log-likelihood, plus any log prior, after each.
        A Monte Carlo fit leaves out a warm-up that a sample took.
    n_passes_
        The number of passes over the whole table, the first one included. None if the model is from release 0.1.0.
    converged_
        Whether the stopping rule was met within `max_iter`.
    degenerate_
        Whether a component is empty, or collapsed and is held at the floor.
    memory_
        "resident", "disk" or "stream".
    n_features_in_, feature_names_in_
        The number of columns that `fit` was given and, if all are named by text, their names.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(400, 2)) + np.repeat([[0], [8]], 200, axis=0)
    >>> X[::5, 1] = np.nan
    >>> gmm = GaussianMixture(2, random_state=0).fit(X)
    >>> gmm.weights_.round(2)
    array([0.5, 0.5])
    >>> gmm.predict([[0.3, np.nan], [np.nan, 7.5]])
    array([0, 1])
    """

    weights_: Floats
    means_: Floats
    covariances_ = Covariances()
    n_parameters_: int
    notes_: list[str]
    bootstrap_: Bootstrap | None

    def __init__(
        self,
        n_components: int = 1,
        *,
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
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.n_factors = n_factors
        self.robust = robust
        self.method = method
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.patience = patience
        self.tol = tol
        self.max_iter = max_iter
        self.init = init
        self.n_init = n_init
        self.weights_init = weights_init
        self.means_init = means_init
        self.covariances_init = covariances_init
        self.missingness = missingness
        self.prior = prior
        self.noise = noise
        self.equal_weights = equal_weights
        self.resolution = resolution
        self.weight_kind = weight_kind
        self.fixed = fixed
        self.categorical = categorical
        self.scales = scales
        self.censored = censored
        self.effort = effort
        self.memory = memory
        self.checkpoint = checkpoint
        self.progress = progress
        self.random_state = random_state

    @classmethod
    def from_parameters(
        cls, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike, columns: Iterable[str] | None = None
    ) -> Self:
        """A model that predicts, imputes, samples and is saved like a fitted one. `fit` would start from it.

        The shapes are (G,), (G, d) and (G, d, d). With `columns`, data is matched by name.

        >>> gmm = GaussianMixture.from_parameters([1.0], [[0, 10]], [[[1, 0.5], [0.5, 1]]])
        >>> gmm.impute([[2, np.nan]])
        array([[ 2., 11.]])
        """
        parameters, names = given_parameters(weights, means, covariances, columns)
        starts = {f"{name}_init": values.copy() for name, values in parameters.of_gaussians().items()}
        model = cls(len(parameters.weights)).set_params(**starts)
        adopt(model, Fit.given(parameters, vars(model), names))
        return cast(Self, model)

    def fit(self, X: Source, y: object = None, sample_weight: Source = None, labels: Source = None) -> Self:
        """Fit the mixture. `sample_weight` is read as `weight_kind` says; `y` is ignored.

        `labels` gives each row's component, from 0, or -1 where that is not known. It may be lazy.
        """
        execution_of(self.memory, self.checkpoint)  # a wrong option should not wait for the data
        with showing_progress(self.progress):
            table = table_to_fit(X, vars(self))
        self._fit_rows(rows_of(table, sample_weight, labels))
        describe_input(self, X)
        return self

    def _fit_rows(self, rows: Rows) -> Self:
        execution = execution_of(self.memory, self.checkpoint)
        with showing_progress(self.progress):
            settings = Settings.of(vars(self), len(rows.encoding.numeric))
            outcome = fit_rows(rows, settings, resolve_seed(self.random_state), execution)
        warn_of(adopt_outcome(self, outcome))
        return self

    def partial_fit(self, X: Source, y: object = None, *, forget: float = 0.0, sample_weight: Source = None) -> Self:
        """Add the rows of `X` to the fit, without reading the earlier ones. The components keep their numbers.

        `forget` is the share of the earlier rows' evidence that is dropped first. The first call is `fit`. Later ones
        keep the model, with its levels, scales and factors, and cannot add a component: a warning says when the new
        rows seem to need one. If the call fails, the model is as it was.

        >>> X = np.random.default_rng(0).normal(size=(2000, 1))
        >>> GaussianMixture(random_state=0).partial_fit(X[:1000]).partial_fit(X[1000:] + 0.25).means_.round(1)
        array([[0.1]])
        """
        forget = share("forget", forget)
        if not hasattr(self, "means_") or fit_of(self).is_given:
            return self.fit(X, sample_weight=sample_weight)
        fit, memory = fit_of(self), execution_of(self.memory, None).memory
        if self.n_components != fit.settings.n_components:
            raise ValueError(
                f"n_components is {self.n_components!r}, but the model has {fit.settings.n_components}, which an "
                "update keeps. Call fit for a new model."
            )
        with self._applied_to(X) as prediction:
            rows = rows_of(prediction.table, sample_weight)
            updated = update_fit(replace(fit, settings=fit.settings.with_em_of(vars(self))), rows, forget, memory)
            notes = adopt_update(self, fit, updated, rows)
        warn_of(notes)
        return self

    def drift(self, X: Source, *, sample_weight: Source = None) -> pd.DataFrame:
        """How the rows of `X` differ from the model, in one pass. The surest change comes first.

        A row says `what` changed ("share", "mean", "spread" or "missing"), in which `cluster` and `column`, from what
        was `fitted` to what it is `now`. The `size` of a change in a mean is in the cluster's standard deviations, that
        in a spread is relative, and those in shares are differences. The `p_value` allows for the error of the fit, but
        not for the number of tests. Holes that are missing at random show only under "missing".

        >>> X = np.random.default_rng(0).normal(size=(4000, 2))
        >>> changes = GaussianMixture(random_state=0).fit(X[:2000]).drift(X[2000:] + [0, 0.5])
        >>> changes[["what", "column", "size"]].head(1).round(1)
           what column  size
        0  mean      1   0.5
        """
        with self._reading(X, sample_weight) as (clusters, rows):
            return drift(clusters.fit, rows)

    def fit_predict(self, X: Source, y: object = None, sample_weight: Source = None, labels: Source = None) -> Source:
        """Fit the mixture and return each row's most probable component, or its label if it has one."""
        with showing_progress(self.progress):
            rows = rows_of(table_to_fit(X, vars(self)), sample_weight, labels)
        self.fit(rows.table, None, rows.weights, rows.labels)
        describe_input(self, X)
        with self._applied_to(rows.table) as prediction:
            return prediction.labels(rows.labels)

    def bootstrap(
        self,
        X: Source,
        n_replicates: int = 200,
        *,
        sample_weight: Source = None,
        labels: Source = None,
        method: str = "exact",
        checkpoint: PathLike | None = None,
        random_state: RandomState = None,
    ) -> Bootstrap:
        """Standard errors and intervals by the weighted-likelihood bootstrap. The model keeps them, as `bootstrap_`.

        `X`, `sample_weight` and `labels` must be those of the fit. The replicates share their passes. `method` is
        their E-step; the Monte Carlo ones stop earlier and add noise. The default seed is the estimator's.

        >>> X = np.random.default_rng(0).normal(size=(400, 1))
        >>> GaussianMixture(random_state=0).fit(X).bootstrap(X).standard_errors["means"].round(2)
        array([[0.05]])
        """
        fit, execution = fit_of(self), execution_of(self.memory, checkpoint)
        count, method = whole_number("n_replicates", n_replicates, 2), one_of("method", method, METHODS)
        with self._applied_to(X) as prediction:
            rows = rows_of(prediction.table, sample_weight, labels)
            seed = resolve_seed(self.random_state if random_state is None else random_state)
            adopt_again(self, replace(fit, bootstrap=bootstrap_fit(fit, rows, count, method, seed, execution)))
        assert self.bootstrap_ is not None
        return self.bootstrap_

    def predict(self, X: Source) -> Source:
        """Each row's most probable component, (n,); -1 for noise."""
        with self._applied_to(X) as prediction:
            return prediction.labels()

    def predict_proba(self, X: Source) -> Source:
        """The posterior probabilities, (n, G), with one more column for any noise."""
        with self._applied_to(X) as prediction:
            return prediction.posteriors()

    def score_samples(self, X: Source) -> Source:
        """The log density of each row's observed cells, (n,), and of its holes if those are modelled."""
        with self._applied_to(X) as prediction:
            return prediction.log_density()

    def factor_scores(self, X: Source) -> Source:
        """Each row's mean on the factors given its observed cells, (n, q). It needs a fit with `n_factors`.

        In the mixture the factors have mean 0 and variance 1, and are uncorrelated; the strongest comes first. With one
        component this is factor analysis, which serves as principal components do.

        >>> X = np.outer(np.linspace(-1, 1, 200), np.ones(40)) + np.random.default_rng(0).normal(0, 0.1, (200, 40))
        >>> X[:, ::2][::2] = np.nan
        >>> GaussianMixture(n_factors=1, random_state=0).fit(X).factor_scores(X)[[0, -1]].round(1)
        array([[-1.7],
               [ 1.7]])
        """
        with self._applied_to(X) as prediction:
            return prediction.factor_scores()

    def outlier_pvalues(self, X: Source) -> Source:
        """For each row, (n,), the chance that one from the model with the same holes would lie further out.

        Unlike `score_samples`, it does not sort the rows by how many cells they have. Only numeric cells are tested.

        >>> gmm = GaussianMixture.from_parameters([1.0], [[0, 0]], [np.eye(2)])
        >>> gmm.outlier_pvalues([[1.96, np.nan], [0.1, 9]]).round(2)
        array([0.05, 0.  ])
        """
        with self._applied_to(X) as prediction:
            return prediction.outlier_pvalues()

    def residuals(self, X: Source) -> Source:
        """Like `X`: each observed number less its mean given the rest of its row, in standard deviations.

        The largest in a row points to its wrong cell. Holes, categories, constants and censored cells get NaN.

        >>> gmm = GaussianMixture.from_parameters([1.0], [[0, 0, 0]], [0.2 * np.eye(3) + 0.8])
        >>> gmm.residuals([[1, 1, -2]]).round(1)
        array([[ 2.7,  2.7, -5.4]])
        """
        with self._applied_to(X) as prediction:
            return prediction.residuals()

    def impute(self, X: Source, return_std: bool = False, *, labels: Source = None, bounds: Bounds = None) -> Source:
        """`X` with each missing cell replaced by its mean given the row's observed cells.

        With `return_std`, also the conditional standard deviations, which are 0 in observed cells.
        A censored cell gets its mean past its limit, and a categorical one its likeliest level.
        Rows whose `labels` are known, as in `fit`, are filled from that component.
        The means are cut to any `bounds`: "observed", for the range of the fitted data, or {column: (low, high)}.

        >>> gmm = GaussianMixture().fit([[0.1, 0.2], [1.1, 1.9], [1.9, 4.2], [2.9, 5.7]])
        >>> gmm.impute([[1.5, np.nan]]).round(1)
        array([[1.5, 3. ]])
        """
        with showing_progress(self.progress):
            imputation = self._imputation(X, labels, bounds, use_bootstrap=False)
            return imputation.means_and_deviations() if return_std else imputation.means()

    def sample_imputations(
        self,
        X: Source,
        n_imputations: int,
        random_state: RandomState = None,
        *,
        use_bootstrap: bool = True,
        labels: Source = None,
        bounds: Bounds = None,
    ) -> Source:
        """Copies of `X` with the missing cells drawn from the mixture, given each row's observed cells.

        Arrays and xarray objects gain a first dimension of length `n_imputations`; a DataFrame gives a list.
        After `bootstrap`, each copy is drawn under another replicate, and so carries the parameters' uncertainty.
        Before that, or without `use_bootstrap`, the draws hold them fixed. The default seed is the estimator's.
        `labels` and `bounds` are as in `impute`. With bounds, a draw outside them is drawn again, and the draws of a
        column that has a step, such as whole numbers, fall on it.

        >>> gmm = GaussianMixture().fit([[0.1, 0.2], [1.1, 1.9], [1.9, 4.2], [2.9, 5.7]])
        >>> gmm.sample_imputations([[1.5, np.nan]], 20).shape
        (20, 1, 2)
        """
        count = whole_number("n_imputations", n_imputations, 1)
        with showing_progress(self.progress):
            imputation = self._imputation(X, labels, bounds, flag("use_bootstrap", use_bootstrap))
            return imputation.copies(count, self._seed(random_state))

    def score(self, X: Source, y: object = None, sample_weight: Source = None) -> float:
        """The mean log density of the rows that count: under ignorable missingness, those with something observed."""
        score = self._score(X, sample_weight)
        return score.log_likelihood / score.n_rows

    def bic(self, X: Source, sample_weight: Source = None) -> float:
        """The Bayesian information criterion on `X`. Lower is better."""
        return self._score(X, sample_weight).bic(self.n_parameters_)

    def aic(self, X: Source, sample_weight: Source = None) -> float:
        """Akaike's information criterion on `X`. Lower is better."""
        return self._score(X, sample_weight).aic(self.n_parameters_)

    def icl(self, X: Source, sample_weight: Source = None) -> float:
        """The integrated completed likelihood on `X`: BIC plus a penalty for overlap. Lower is better."""
        return self._score(X, sample_weight).icl(self.n_parameters_)

    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> tuple[Source, Integers]:
        """Complete rows drawn from the mixture, and their components. The default seed is the estimator's.

        They are a DataFrame if there are categorical columns. No value is censored.
        """
        n_rows, fit = whole_number("n_samples", n_samples, 1), fit_of(self)
        generator = np.random.default_rng(self._seed(random_state))
        values, labels = sample_rows(fit.parameters, n_rows, generator, fit.family.log_density(fit.parameters).box)
        encoding = fit.encoding
        codes = sample_levels(fit.parameters, encoding, labels, generator) if encoding.levels else None
        rows = encoding.decode(values, codes)
        return as_frame(rows, encoding.labels, encoding.all_levels) if encoding.all_levels else rows, labels

    def merge(self, X: Source, n_clusters: int | str = "auto", *, sample_weight: Source = None) -> MergedMixture:
        """Join the components into clusters by entropy, in one pass. "auto" goes on for as long as they overlap.

        >>> X = np.exp(np.random.default_rng(0).normal(0, 0.5, (2000, 1))) + [[0], [20]] * 1000
        >>> GaussianMixture(4, random_state=0).fit(X).merge(X).groups
        [[0, 1], [2, 3]]
        """
        most = len(fit_of(self).parameters.means)
        if isinstance(n_clusters, str):
            one_of("n_clusters", n_clusters, ("auto",))
        count = None if isinstance(n_clusters, str) else whole_number("n_clusters", n_clusters, 1, most)
        with self._reading(X, sample_weight) as (clusters, rows):
            return MergedMixture(Merge.of(clusters.fit, rows, count), self.progress)

    def summary(self) -> Summary:
        """The fit as a dictionary of plain values that prints as a table."""
        return Summary.of(fit_of(self))

    def save(self, path: PathLike, storage_options: Storage = None) -> None:
        """Write the model to a JSON file, atomically. `load` reads it back bit for bit.

        The `path` may be a URL, for which fsspec gets the `storage_options`.
        """
        MODEL.write(path, document_of(self), storage_options)

    def __getstate__(self) -> Json:
        return pickled(super().__getstate__())

    def __setstate__(self, state: Json) -> None:
        super().__setstate__(unpickled(self, state))

    def _repr_html_(self) -> str | None:
        return self._repr_mimebundle_().get("text/html")

    def _repr_mimebundle_(self, **options: object) -> Json:
        """In a notebook a fit shows as its summary, and an unfitted model as scikit-learn shows it."""
        if hasattr(self, "_fit"):
            return {"text/plain": repr(self), "text/html": self.summary().as_html()}
        return cast(Json, super()._repr_mimebundle_(**options))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _clusters(self) -> Clusters:
        return Clusters.of(fit_of(self))

    def _seed(self, random_state: RandomState) -> int:
        seed = resolve_seed(self.random_state if random_state is None else random_state)
        return fresh_seed() if seed is None else seed

    @contextmanager
    def _applied_to(self, X: Source) -> Iterator[Prediction]:
        fit = fit_of(self)
        with showing_progress(self.progress):
            yield Prediction.of(fit, table_for(fit, X, type(self).__name__))

    def _imputation(self, X: Source, labels: Source, bounds: Bounds, use_bootstrap: bool) -> Imputation:
        with self._applied_to(X) as prediction:
            known = rows_of(prediction.table, None, labels).labels
            return replace(prediction.imputation(bounds, use_bootstrap), known=known)

    def _score(self, X: Source, sample_weight: Source) -> Score:
        with self._applied_to(X) as prediction:
            return prediction.score(rows_of(prediction.table, sample_weight))
