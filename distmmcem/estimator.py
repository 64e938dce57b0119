"""`GaussianMixture`: validate, delegate, label the result."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from distmmcem.arguments import rows_of, table_for, table_to_fit
from distmmcem.arrays import Floats, Integers
from distmmcem.errors import DegenerateFitWarning
from distmmcem.fitting.bootstrap import bootstrap_fit
from distmmcem.fitting.fit import fit_rows
from distmmcem.fitting.groundwork import Conditions
from distmmcem.fitting.options import flag, fresh_seed, one_of, resolve_seed, whole_number
from distmmcem.fitting.result import Fit
from distmmcem.fitting.settings import METHODS, Settings
from distmmcem.io.staging import PathLike
from distmmcem.model.covariance import ALIASES
from distmmcem.model.criteria import Score
from distmmcem.model.replicates import Bootstrap
from distmmcem.model.sampling import sample_rows
from distmmcem.model_file import MODEL, fit_to_json
from distmmcem.prediction import Prediction
from distmmcem.report.progress import choose_progress
from distmmcem.report.summary import Summary

RandomState = int | np.random.Generator | np.random.RandomState | None


class GaussianMixture(DensityMixin, BaseEstimator):  # type: ignore[misc]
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
    method
        The E-step. "mmcem2" draws the missing cells for every component, "mmcem1" also draws the labels, and
        "exact" is the deterministic limit of both, which is also the fastest.
    n_draws
        Draws for each row, S, in the Monte Carlo methods.
    n_warmup
        The Monte Carlo methods first run this many iterations, T, and keep the best.
    patience
        The fit stops after this many successive iterations, K, without improvement.
    tol
        An iteration is no improvement if the gain in log-likelihood per row that is still to come is below this.
    max_iter
        The most M-steps on the whole table.
    init
        "auto" needs no complete row. "complete_cases" starts from a fit to the complete rows.
    n_init
        The number of candidate starts. "auto" is 30, or fewer for wide data; 1 is agglomeration alone.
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
    memory
        For large data: "resident" keeps it in the workers' memory, "stream" reads it on every pass, and "auto"
        keeps it if it fits.
    checkpoint
        A file in which the state is saved after every iteration. The same call resumes from it.
    progress
        Whether to show progress on standard error. "auto" does in terminals and notebooks.
    random_state
        One seed gives one fit, to round-off, on any chunking and any cluster.

    Attributes
    ----------
    weights_, means_, covariances_
        Shapes (G,), (G, d) and (G, d, d), whatever the model.
    missing_rates_
        (G, d): the chance that a cell is missing. None for an ignorable fit.
    noise_weight_
        What `weights_` leaves of 1.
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
    converged_
        Whether the stopping rule was met within `max_iter`.
    degenerate_
        Whether a component is empty, or collapsed and is held at the floor.
    memory_
        "resident" or "stream".
    n_features_in_, feature_names_in_
        The number of columns and, if they have any, their names.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "VVV",
        method: str = "mmcem2",
        n_draws: int = 10,
        n_warmup: int = 10,
        patience: int = 1,
        tol: float = 1e-6,
        max_iter: int = 1000,
        init: str = "auto",
        n_init: int | str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        covariances_init: ArrayLike | None = None,
        missingness: str = "ignorable",
        prior: bool | str | Mapping[str, Any] | None = None,
        noise: bool = False,
        equal_weights: bool = False,
        memory: str = "auto",
        checkpoint: PathLike | None = None,
        progress: bool | str = "auto",
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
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
        self.memory = memory
        self.checkpoint = checkpoint
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, labels: Any = None) -> Self:
        """Fit the mixture. `sample_weight` counts how often each row occurs; `y` is ignored.

        `labels` gives each row's component, from 0, or -1 where that is not known. It may be lazy.
        """
        conditions = self._conditions()
        with conditions.progress:
            table = table_to_fit(X)
        settings = Settings.of(vars(self), table.shape[1])
        fit = fit_rows(rows_of(table, sample_weight, labels), settings, resolve_seed(self.random_state), conditions)
        self._adopt(fit)._warn_if_doubtful()
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, labels: Any = None) -> Any:
        """Fit the mixture and return each row's most probable component, or its label if it has one."""
        with choose_progress(self.progress):
            table = table_to_fit(X)
        rows = rows_of(table, sample_weight, labels)
        return self.fit(table, None, rows.weights, rows.labels)._apply_to(table).labels(rows.labels)

    def bootstrap(
        self,
        X: Any,
        n_replicates: int = 200,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        method: str = "exact",
        checkpoint: PathLike | None = None,
        random_state: RandomState = None,
    ) -> Bootstrap:
        """Standard errors and intervals by the weighted-likelihood bootstrap. The model keeps them, as `bootstrap_`.

        `X`, `sample_weight` and `labels` must be those of the fit. The replicates share their passes. `method` is
        their E-step; the Monte Carlo ones stop earlier and add noise. The default seed is the estimator's.
        """
        fit, conditions = self._current(), replace(self._conditions(), checkpoint=checkpoint)
        count, method = whole_number("n_replicates", n_replicates, 2), one_of("method", method, METHODS)
        rows = rows_of(self._apply_to(X).table, sample_weight, labels)
        seed = resolve_seed(self.random_state if random_state is None else random_state)
        result = bootstrap_fit(fit, rows, count, method, seed, conditions)
        self._adopt(replace(fit, bootstrap=result))
        return result

    def predict(self, X: Any) -> Any:
        """Each row's most probable component, (n,); -1 for noise."""
        return self._apply_to(X).labels()

    def predict_proba(self, X: Any) -> Any:
        """The posterior probabilities, (n, G), with one more column for any noise."""
        return self._apply_to(X).posteriors()

    def score_samples(self, X: Any) -> Any:
        """The log density of each row's observed cells, (n,), and of its holes if those are modelled."""
        return self._apply_to(X).log_density()

    def impute(self, X: Any, return_std: bool = False) -> Any:
        """`X` with each missing cell replaced by its mean given the row's observed cells.

        With `return_std`, also the conditional standard deviations, which are 0 in observed cells.
        """
        prediction = self._apply_to(X)
        return prediction.imputed_with_deviations() if return_std else prediction.imputed()

    def sample_imputations(
        self, X: Any, n_imputations: int, random_state: RandomState = None, *, use_bootstrap: bool = True
    ) -> Any:
        """Copies of `X` with the missing cells drawn from the mixture, given each row's observed cells.

        Arrays and xarray objects gain a first dimension of length `n_imputations`; a DataFrame gives a list.
        After `bootstrap`, each copy is drawn under another replicate, and so carries the parameters' uncertainty.
        Before that, or without `use_bootstrap`, the draws hold them fixed. The default seed is the estimator's.
        """
        count = whole_number("n_imputations", n_imputations, 1)
        bootstrap = self._current().bootstrap if flag("use_bootstrap", use_bootstrap) else None
        return self._apply_to(X).sampled(count, self._seed(random_state), bootstrap._fits if bootstrap else ())

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density of the rows that count: under ignorable missingness, those with something observed."""
        score = self._score(X, sample_weight)
        return score.log_likelihood / score.n_rows

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion on `X`. Lower is better."""
        return self._score(X, sample_weight).bic(self.n_parameters_)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's information criterion on `X`. Lower is better."""
        return self._score(X, sample_weight).aic(self.n_parameters_)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """The integrated completed likelihood on `X`: BIC plus a penalty for overlap. Lower is better."""
        return self._score(X, sample_weight).icl(self.n_parameters_)

    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> tuple[Floats, Integers]:
        """Complete rows drawn from the mixture, and their components. The default seed is the estimator's."""
        n_rows = whole_number("n_samples", n_samples, 1)
        return sample_rows(self._current().parameters, n_rows, np.random.default_rng(self._seed(random_state)))

    def summary(self) -> Summary:
        """The fit as a dictionary of plain values that prints as a table."""
        return Summary.of(self._current())

    def save(self, path: PathLike) -> None:
        """Write the model to a JSON file, atomically. `load` reads it back bit for bit."""
        MODEL.write(path, self._as_json())

    def _as_json(self) -> dict[str, Any]:
        fit = self._current()
        options: dict[str, Any] = {"random_state": None if self.random_state is None else fit.seed}
        if ALIASES.get(self.covariance_type) == fit.settings.covariance_type:
            options["covariance_type"] = self.covariance_type
        return fit_to_json(fit, options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _seed(self, random_state: RandomState) -> int:
        seed = resolve_seed(self.random_state if random_state is None else random_state)
        return fresh_seed() if seed is None else seed

    def _conditions(self) -> Conditions:
        memory = one_of("memory", self.memory, ("auto", "resident", "stream"))
        return Conditions(memory, self.checkpoint, choose_progress(self.progress))

    def _adopt(self, fit: Fit) -> Self:
        self._fit = fit
        self.weights_ = fit.parameters.weights
        self.means_ = fit.parameters.means
        self.covariances_ = fit.parameters.covariances
        self.missing_rates_ = fit.parameters.missing_rates
        self.noise_weight_ = 0.0 if fit.parameters.noise is None else fit.parameters.noise.weight
        self.prior_ = None if fit.prior is None else dict(vars(fit.prior))
        self.bootstrap_ = fit.bootstrap
        self.n_features_in_ = self.means_.shape[1]
        self.n_parameters_ = fit.n_parameters
        self.log_likelihood_ = fit.score.log_likelihood
        self.bic_ = fit.score.bic(self.n_parameters_)
        self.history_ = np.array(fit.history)
        self.n_iter_ = len(fit.history)
        self.converged_ = fit.converged
        self.degenerate_ = fit.degenerate
        self.memory_ = fit.memory
        if fit.columns is not None:
            self.feature_names_in_ = np.array(fit.columns, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _warn_if_doubtful(self) -> None:
        if self.degenerate_:
            warnings.warn(
                "The fit is degenerate: a component is empty, or has collapsed onto tied, collinear or too few rows "
                "and is held at a floor, so the likelihood and BIC mean nothing. Use prior='default', fewer "
                "components or a more constrained covariance_type, or remove collinear columns and lone outliers.",
                DegenerateFitWarning,
                stacklevel=3,
            )
        if not self.converged_:
            warnings.warn(
                f"The fit did not converge in {self.n_iter_} iteration(s). Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _current(self) -> Fit:
        """The fit, with the parameters as the attributes now have them."""
        check_is_fitted(self)
        fitted = self._fit.parameters
        names = ["weights", "means", "covariances", *["missing_rates"] * (fitted.missing_rates is not None)]
        now: dict[str, Any] = {name: np.asarray(getattr(self, f"{name}_"), np.float64) for name in names}
        noise = fitted.noise and replace(fitted.noise, weight=float(self.noise_weight_))
        return replace(self._fit, parameters=replace(fitted, noise=noise, **now))

    def _apply_to(self, X: Any) -> Prediction:
        fit = self._current()
        with choose_progress(self.progress) as progress:
            return Prediction.of(fit.parameters, table_for(fit, X, type(self).__name__), progress)

    def _score(self, X: Any, sample_weight: Any) -> Score:
        prediction = self._apply_to(X)
        return prediction.score(rows_of(prediction.table, sample_weight))
