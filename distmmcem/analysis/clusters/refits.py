"""The fit again on resampled rows: how its sampling error reaches whatever is worked out from it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distmmcem.analysis.clusters.grouping import Clusters, assignments
from distmmcem.analysis.clusters.samples import MOST_RESAMPLED, EvenSample
from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.errors import DegenerateFitWarning, warn
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.run import Run
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.search.samples import Subsample

_N_REFITS = 50
_MOST_STEPS = 200


def refits(fit: Fit, sample: EvenSample, count: int) -> Iterator[tuple[Parameters, EvenSample]]:
    """Those that are sound, with their rows. These stand for as many as the fit had, against which a prior counts."""
    floor = Floor.of_fitted(fit.parameters.column_variances)
    settings = replace(fit.settings, method="exact", patience=1, tol=0.01 / sample.n_resampled, max_iter=_MOST_STEPS)
    for number in range(count):
        current_progress().stage(f"Allowing for the error of the fit: refit {number + 1} of {count}")
        drawn = sample.resampled(generator_for(Purpose.RESAMPLING, fit.seed, number))
        if fit.is_given:
            yield fit.parameters, drawn
            continue
        weights = drawn.weights * fit.score.n_rows / sample.n_resampled
        rows = Subsample(drawn.cells, weights, floor, whole=True, marks=drawn.marks)
        result = rows.advance(Run.starting_at(fit.parameters, settings, thorough=False), 2 * _MOST_STEPS).result
        if not result.degenerate:
            yield result.parameters, drawn


def classification_errors(clusters: Clusters, rows: Rows) -> tuple[Floats, Floats]:
    """W'R (k, k), for the hard labels W and the posteriors R of a sample, and B changes in it, (B, k, k).

    The sum of the changes' squares is the variance that the parameters give it. W stays as it is.
    """
    fit, size = clusters.fit, len(clusters.labels)
    if fit.is_given or size == 1:
        return np.eye(size), np.zeros((0, size, size))
    sample = EvenSample.of(fit, rows, MOST_RESAMPLED)
    posteriors = clusters.posteriors(sample.cells, sample.marks)
    assigned = assignments(posteriors, sample.weights).T
    with one_blas_thread():
        found = fit.bootstrap.parameters if fit.bootstrap else [each for each, _ in refits(fit, sample, _N_REFITS)]
        each = [assigned @ clusters.with_parameters(own).posteriors(sample.cells, sample.marks) for own in found]
    if len(each) < (2 if fit.bootstrap else _N_REFITS / 2):
        warn(
            "A component collapses in most refits to resampled rows, so these standard errors take the parameters as "
            "known, and are too small. Use prior='default' or fewer components.",
            DegenerateFitWarning,
        )
        return assigned @ posteriors, np.zeros((0, size, size))
    scale = 1.0 if fit.bootstrap else sample.n_resampled / fit.score.n_rows
    return assigned @ posteriors, (each - np.mean(each, axis=0)) * np.sqrt(scale / (len(each) - 1))
