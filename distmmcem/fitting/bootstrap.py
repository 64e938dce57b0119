"""The weighted-likelihood bootstrap: the fit again and again, under random row weights, in shared passes."""

import math
import warnings
from dataclasses import replace

from sklearn.exceptions import ConvergenceWarning

from distmmcem.errors import DegenerateFitWarning
from distmmcem.fitting.groundwork import Conditions, Groundwork, Rows, lay_groundwork
from distmmcem.fitting.loop import Run, iterate, score_of
from distmmcem.fitting.result import Fit
from distmmcem.fitting.settings import MOST_COVARIANCE_CELLS, Settings
from distmmcem.model.replicates import Bootstrap
from distmmcem.model.values import Parameters

# A replicate gains about half a unit of log-likelihood for each parameter, however many rows there are. So it
# stops by the gain in the total, where a fit stops by the gain per row.
_NEGLIGIBLE_GAIN = 1e-3
_MOST_STEPS = 1_000


def bootstrap_fit(
    fit: Fit, rows: Rows, n_replicates: int, method: str, seed: int | None, conditions: Conditions
) -> Bootstrap:
    _require_possible(fit, n_replicates)
    settings = replace(
        fit.settings,
        method=method,
        tol=_NEGLIGIBLE_GAIN / fit.score.n_rows,
        max_iter=_MOST_STEPS,
        prior=None if fit.prior is None else fit.prior.as_lists(),
    )
    task = settings.as_json() | {"n_replicates": n_replicates, "log_likelihood": fit.score.log_likelihood}
    with lay_groundwork(rows, [settings], task, seed, conditions) as ground:
        settings = ground.settled(settings)
        runs = ground.checkpoint.runs(settings)
        if not runs:
            start = Run.starting_at(_maximum(fit, settings, ground), settings, thorough=False)
            runs = [start._replace(replicate=number) for number in range(n_replicates)]
        runs = [run._replace(thorough=False) for run in runs]
        for runs in iterate(runs, ground.passes, ground.floor, ground.seed):  # noqa: B020
            ground.checkpoint.save(runs)
            ground.progress.stage(f"Bootstrap: {sum(run.finished for run in runs)} of {n_replicates} replicates done")

    sound = [run.result.parameters.shifted(ground.backdrop.origin) for run in runs if not run.result.degenerate]
    if len(sound) < n_replicates:
        message = (
            f"In {n_replicates - len(sound)} of {n_replicates} replicates a component collapsed. Without them the "
            "standard errors are too small. Use prior='default', fewer components or a more constrained model."
        )
        if len(sound) < 2:
            raise ValueError(message)
        warnings.warn(message, DegenerateFitWarning, stacklevel=3)
    return Bootstrap(sound, {"seed": ground.seed, "method": method, "n_replicates": n_replicates})


def _require_possible(fit: Fit, n_replicates: int) -> None:
    if fit.degenerate:
        raise ValueError("A degenerate fit has no standard errors. Fit again with prior='default' or fewer components.")
    if (n_entries := n_replicates * fit.parameters.covariances.size) > MOST_COVARIANCE_CELLS:
        raise ValueError(
            f"{n_replicates:,} replicates have {n_entries:,} covariance entries between them; the limit is "
            f"{MOST_COVARIANCE_CELLS:,}. Use fewer."
        )


def _maximum(fit: Fit, settings: Settings, ground: Groundwork) -> Parameters:
    """Whatever the fit left to climb is climbed once here, and not by every replicate."""
    ground.progress.stage("Checking the fit")
    fitted = fit.parameters.shifted(-ground.backdrop.origin)
    same_labels = settings.n_classes == len(fit.labelled)
    score = score_of(fitted, settings, ground.passes) if same_labels else None
    size = fit.score.n_rows + abs(fit.score.log_likelihood)
    if score is None or not math.isclose(score.log_likelihood, fit.score.log_likelihood, abs_tol=1e-7 * size):
        raise ValueError(
            "This is not the data that the model was fitted to: its log-likelihood differs. Give the bootstrap the "
            "same X, sample_weight and labels as the fit."
        )
    start = Run.starting_at(fitted, replace(settings, method="exact"), thorough=False)
    *_, (run,) = iterate([start], ground.passes, ground.floor, ground.seed)
    if (gain := run.score.objective - score.objective) > fit.n_parameters / 2:
        warnings.warn(
            f"The fit is {gain:,.1f} in log-likelihood short of its maximum, which is further than sampling error. "
            "The intervals are about the maximum. Fit again with method='exact' and a lower tol.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return run.result.parameters
