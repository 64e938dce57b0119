"""Where EM begins: the user's parameters, or the best of several candidates fitted to the sample."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distmmcem.engine.blocks import Block, Blocks
from distmmcem.engine.passes import Passes
from distmmcem.engine.survey import Survey
from distmmcem.fitting.loop import Run, iterate
from distmmcem.fitting.partitions import Cloud
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.streams import Purpose, stream_key
from distmmcem.model.mstep import Floor
from distmmcem.model.values import Parameters

_SCREENING_ROWS = 5_000
_SCREENING_ITERATIONS = 20


def find_starts(settings: Settings, survey: Survey, floor: Floor, seed: int) -> Iterator[Parameters]:
    """The best start, and after it other sound ones, in case that one collapses on the whole table."""
    if settings.weights_init is not None and settings.means_init is not None and settings.covariances_init is not None:
        yield Parameters(
            settings.weights_init / settings.weights_init.sum(),
            settings.means_init,
            settings.covariances_init,
        )
        return
    n_components = settings.n_components
    sample = survey.sample.trimmed(max(_SCREENING_ROWS, 20 * n_components))
    if settings.init == "complete_cases" and len(np.unique(sample.cells, axis=0)) <= n_components:
        raise ValueError(
            f"init='complete_cases' needs more distinct complete rows than components, and the data has "
            f"{len(np.unique(sample.cells, axis=0))}. Use init='auto', which needs none."
        )
    weights = sample.scaled_weights
    cloud = Cloud(sample.cells, weights, survey.lowest, survey.highest)
    passes = Passes(Blocks(Block(sample.cells, weights, 0), sample.cells.shape, len(weights)))
    given = {
        name: value
        for name in ("weights", "means", "covariances")
        if (value := getattr(settings, f"{name}_init")) is not None
    }
    if settings.means_init is not None:
        partitions = [cloud.nearest((settings.means_init - cloud.centre) / cloud.scale)]
    else:
        generator = np.random.default_rng(stream_key(seed, Purpose.STARTS))
        n_init = 1 if n_components == 1 else 10 if isinstance(settings.n_init, str) else settings.n_init
        partitions = [cloud.k_means(n_components, generator) for _ in range(n_init)]
    starts = [replace(cloud.parameters(labels, n_components, settings.model, floor), **given) for labels in partitions]
    brief = replace(settings, method="exact", patience=1, max_iter=_SCREENING_ITERATIONS)
    runs = iterate([Run.starting_at(start, brief) for start in starts], passes, floor, seed)
    top = max(run.score.log_likelihood for run in runs)
    runs.sort(key=lambda run: (run.result.degenerate, round((top - run.score.log_likelihood) / run.score.n_rows, 6)))
    full = replace(brief, max_iter=500, tol=1e-6)
    collapsed = []
    for run in runs:
        (run,) = iterate([Run.starting_at(run.result.parameters, full)], passes, floor, seed)
        if run.result.degenerate:
            collapsed.append(run)
        else:
            yield in_canonical_order(run.result.parameters, floor)
    if len(collapsed) == len(runs):
        yield in_canonical_order(collapsed[0].result.parameters, floor)


def in_canonical_order(parameters: Parameters, floor: Floor) -> Parameters:
    """By the mean of the first column; where that ties to round-off, by the second, and so on."""
    steps = np.rint((parameters.means - parameters.means.min(axis=0)) / np.sqrt(floor.variances))
    return parameters.reordered(np.lexsort([parameters.weights, *steps.T[::-1]]))
