"""The weighted-likelihood bootstrap: the fit again and again, under random row weights, in shared passes."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.errors import DegenerateFitWarning, warn
from distmmcem.fitting.fit import Fit, Replicates
from distmmcem.fitting.loop import score_of
from distmmcem.fitting.preparation import Execution, PreparedTable, prepare
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import MOST_COVARIANCE_CELLS, Settings
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.labels import Labels

# A replicate gains about half a unit of log-likelihood for each parameter, however many rows there are. So it
# stops by the gain in the total, where a fit stops by the gain per row.
_NEGLIGIBLE_GAIN = 1e-3
_MOST_STEPS = 1_000


def bootstrap_fit(
    fit: Fit, rows: Rows, n_replicates: int, method: str, seed: int | None, execution: Execution
) -> Replicates:
    """The terms keep what they took from the data for the fit."""
    _require_possible(fit, n_replicates)
    settings = replace(fit.settings, method=method, tol=_NEGLIGIBLE_GAIN / fit.score.n_rows, max_iter=_MOST_STEPS)
    task, stored = settings.as_json(), fit.family.stored()
    task |= {name: stored[name] for name in task.keys() & stored.keys()}
    task |= {"n_replicates": n_replicates, "log_likelihood": fit.score.log_likelihood}
    labels = fit.family.find(Labels)  # a fit by release 0.1.0 left out labelled rows that are empty
    without_empty = labels is not None and not labels.n_empty
    rows = rows._replace(model_encoding=fit.encoding)
    with prepare(rows, [settings], task, seed, execution, without_empty, anchored=False) as table:
        if len(table.origin) != fit.n_numeric:
            raise ValueError("X has constant columns that varied in the fit. Give the data that was fitted.")
        settings = replace(settings, family=fit.family.shifted(-table.origin))
        runs = table.resumed([settings])
        if not runs:
            start = Run.starting_at(_maximum(fit, settings, table), settings)
            runs = [start._replace(replicate=number) for number in range(n_replicates)]
        runs = [run._replace(thorough=False) for run in runs]
        for runs in table.iterate(runs):  # noqa: B020
            table.save(runs)
            current_progress().stage(
                f"Bootstrap: {sum(run.finished for run in runs)} of {n_replicates} replicates done"
            )

    sound = tuple(run.result.parameters.shifted(table.origin) for run in runs if not run.result.degenerate)
    if len(sound) < n_replicates:
        message = (
            f"In {n_replicates - len(sound)} of {n_replicates} replicates a component collapsed. Without them the "
            "standard errors are too small. Use prior='default', fewer components or a more constrained model."
        )
        if len(sound) < 2:
            raise ValueError(message)
        warn(message, DegenerateFitWarning)
    return Replicates(table.seed, method, n_replicates, sound)


def replicated_estimates(fit: Fit) -> dict[str, Floats]:
    """Arrays whose first dimension is the replicate."""
    assert fit.bootstrap is not None
    each = list(map(fit.family.estimates, fit.bootstrap.parameters))
    return {name: np.array([estimates[name] for estimates in each]) for name in each[0]}


def standard_errors(replicates: Mapping[str, Floats]) -> dict[str, Floats]:
    return {name: values.std(axis=0, ddof=1) for name, values in replicates.items()}


def highest_level(n_replicates: int) -> float:
    """That the two extremes reach: on average, the k-th of B has k / (B + 1) of their distribution below it."""
    return 1 - 2 / (n_replicates + 1)


def percentile_intervals(replicates: Mapping[str, Floats], level: float) -> dict[str, Floats]:
    ends = [(1 - level) / 2, (1 + level) / 2]
    return {name: np.quantile(values, ends, axis=0, method="weibull") for name, values in replicates.items()}


def _require_possible(fit: Fit, n_replicates: int) -> None:
    if fit.is_given:
        raise ValueError("This model was not fitted to data, so it has no standard errors. Call fit first.")
    if fit.n_updates:
        raise ValueError("The bootstrap needs the fit's own rows, and this model was updated. Fit all rows again.")
    if fit.degenerate:
        raise ValueError("A degenerate fit has no standard errors. Fit again with prior='default' or fewer components.")
    if (n_entries := n_replicates * fit.parameters.n_bytes // 8) > MOST_COVARIANCE_CELLS:
        raise ValueError(
            f"{n_replicates:,} replicates have {n_entries:,} covariances or loadings between them; the limit is "
            f"{MOST_COVARIANCE_CELLS:,}. Use fewer."
        )


def _maximum(fit: Fit, settings: Settings, table: PreparedTable) -> Parameters:
    """Whatever the fit left to climb is climbed once here, and not by every replicate."""
    current_progress().stage("Checking the fit")
    fitted = fit.parameters.shifted(-table.origin)
    same_labels = table.first_pass.n_classes == fit.family.n_classes
    score = score_of(fitted, settings, table.passes) if same_labels else None
    size = fit.score.n_rows + abs(fit.score.log_likelihood)
    if score is None or not math.isclose(score.log_likelihood, fit.score.log_likelihood, abs_tol=1e-7 * size):
        raise ValueError(
            "This is not the data that the model was fitted to: its log-likelihood differs. Give the bootstrap the "
            "same X, sample_weight and labels as the fit."
        )
    start = Run.starting_at(fitted, replace(settings, method="exact"), thorough=False)
    *_, (run,) = table.iterate([start])
    if (gain := run.score.objective - score.objective) > fit.n_parameters / 2:
        warn(
            f"The fit is {gain:,.1f} in log-likelihood short of its maximum, which is further than sampling error. "
            "The intervals are about the maximum. Fit again with method='exact' and a lower tol.",
            ConvergenceWarning,
        )
    return run.result.parameters
