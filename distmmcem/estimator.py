"""`GaussianMixture`: validate, delegate, label the result."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from distmmcem.arguments import row_weights, table_for, table_to_fit
from distmmcem.arrays import Floats, Integers
from distmmcem.errors import DegenerateFitWarning
from distmmcem.fitting.fit import Conditions, Fit, fit_table
from distmmcem.fitting.settings import Settings, fresh_seed, one_of, resolve_seed, whole_number
from distmmcem.io.staging import PathLike
from distmmcem.model.covariance import ALIASES
from distmmcem.model.criteria import Score, count_parameters
from distmmcem.model.sampling import sample_rows
from distmmcem.model.values import Parameters
from distmmcem.model_file import read_model, write_model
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
    log_likelihood_, bic_
        Of the observed data under exactly these parameters. A lower BIC is better.
    n_parameters_
        The number of free parameters.
    n_iter_, history_
        The number of M-steps on the whole table, and the log-likelihood after each.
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
        self.memory = memory
        self.checkpoint = checkpoint
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture. `sample_weight` counts how often each row occurs; `y` is ignored."""
        conditions = self._conditions()
        with conditions.progress:
            table = table_to_fit(X)
        settings = Settings.of(vars(self), table.shape[1])
        weights = row_weights(sample_weight, table)
        fit = fit_table(table, weights, settings, resolve_seed(self.random_state), conditions)
        self._adopt(fit)._warn_if_doubtful()
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit the mixture and return each row's most probable component."""
        with choose_progress(self.progress):
            table = table_to_fit(X)
        return self.fit(table, sample_weight=sample_weight).predict(table)

    def predict(self, X: Any) -> Any:
        """Each row's most probable component, (n,)."""
        return self._apply_to(X).labels()

    def predict_proba(self, X: Any) -> Any:
        """The posterior probabilities, (n, G). For a row with nothing observed they are the weights."""
        return self._apply_to(X).posteriors()

    def score_samples(self, X: Any) -> Any:
        """The log density of each row's observed cells, (n,). It is 0 for a row with none."""
        return self._apply_to(X).log_density()

    def impute(self, X: Any, return_std: bool = False) -> Any:
        """`X` with each missing cell replaced by its mean given the row's observed cells.

        With `return_std`, also the conditional standard deviations, which are 0 in observed cells.
        """
        prediction = self._apply_to(X)
        return prediction.imputed_with_deviations() if return_std else prediction.imputed()

    def sample_imputations(self, X: Any, n_imputations: int, random_state: RandomState = None) -> Any:
        """Copies of `X` with the missing cells drawn from the mixture, given each row's observed cells.

        Arrays and xarray objects gain a first dimension of length `n_imputations`; a DataFrame gives a list.
        The draws hold the parameters fixed. The default seed is the estimator's.
        """
        count = whole_number("n_imputations", n_imputations, 1)
        return self._apply_to(X).sampled(count, self._seed(random_state))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density of the rows that have something observed."""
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
        fit = self._current()
        options: dict[str, Any] = {"random_state": None if self.random_state is None else fit.seed}
        if ALIASES.get(self.covariance_type) == fit.settings.covariance_type:
            options["covariance_type"] = self.covariance_type
        write_model(path, fit, options)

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
        self.n_features_in_ = self.means_.shape[1]
        self.n_parameters_ = count_parameters(fit.settings.model, *self.means_.shape)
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
                "and is held at a floor, so the likelihood and BIC mean nothing. Use fewer components or a more "
                "constrained covariance_type, or remove collinear columns and lone outliers.",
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
        arrays = (np.asarray(each, np.float64) for each in (self.weights_, self.means_, self.covariances_))
        return replace(self._fit, parameters=Parameters(*arrays))

    def _apply_to(self, X: Any) -> Prediction:
        fit = self._current()
        with choose_progress(self.progress) as progress:
            return Prediction.of(fit, table_for(fit, X, type(self).__name__), progress)

    def _score(self, X: Any, sample_weight: Any) -> Score:
        prediction = self._apply_to(X)
        return prediction.score(row_weights(sample_weight, prediction.table))


def load(path: PathLike) -> GaussianMixture:
    """Read a model that `GaussianMixture.save` or the command line wrote. The file holds no code."""
    fit, options = read_model(path)
    return GaussianMixture(**options)._adopt(fit)
