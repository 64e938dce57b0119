"""Which clusters come back when the rows are resampled and the search is run again (Hennig, 2007)."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters import merging
from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.samples import MOST_RESAMPLED, EvenSample
from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.progress import current_progress, silently
from distmmcem.engine.batches import Block
from distmmcem.engine.rows import Rows
from distmmcem.errors import DataWarning, warn
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.preparation import Execution
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.search.fit import fit_rows

_MOST_STEPS = 50


def stability(clusters: Clusters, rows: Rows, n_replicates: int, seed: int) -> "pd.Series[float]":
    """Each cluster's mean Jaccard index with the most similar cluster of a refit, over the rows that were drawn."""
    fit = clusters.fit
    if fit.family.n_classes and rows.labels is None:
        raise ValueError("This model was fitted with known labels, and so must its refits be. Give the same labels.")
    sample, settings = EvenSample.of(fit, rows, MOST_RESAMPLED), _for_a_new_search(fit)
    indices, refusals = [], []
    for number in range(n_replicates):
        current_progress().stage(f"Stability: refit {number + 1} of {n_replicates}")
        generator = generator_for(Purpose.RESAMPLING, seed, number)
        drawn = sample.halved(generator)
        try:
            again = _refitted(clusters, drawn, settings, int(generator.integers(2**62)))
        except ValueError as error:
            refusals.append(error)
            continue
        before, after = (each.posteriors(drawn.cells, drawn.marks).argmax(axis=1) for each in (clusters, again))
        indices.append(_best_jaccard(before, after, drawn.weights, len(clusters.labels)))
    if refusals:
        message = f"{len(refusals)} of {n_replicates} resampled tables could not be fitted. In the first: {refusals[0]}"
        if not indices:
            raise ValueError(message)
        warn(message, DataWarning)
    return pd.DataFrame(indices, columns=pd.Index(clusters.labels, name="cluster")).mean().rename("jaccard")


def _for_a_new_search(fit: Fit) -> Settings:
    """Only what is held fixed is given. Labels settle long before the likelihood does."""
    options = fit.settings.as_json() | {"method": "exact", "weight_kind": "frequency", "n_warmup": "auto"}
    options["max_iter"] = min(options["max_iter"], _MOST_STEPS)
    options |= {
        f"{name}_init": None for name in ("weights", "means", "covariances") if name not in options.get("fixed", ())
    }
    return Settings.of(options, fit.n_numeric)


def _refitted(clusters: Clusters, drawn: EvenSample, settings: Settings, seed: int) -> Clusters:
    labels = drawn.labels if drawn.labels.max() >= 0 else None
    with silently(), warnings.catch_warnings(action="ignore", category=DataWarning):  # they would be of the half
        rows = Rows.decoded(
            Block(drawn.cells, drawn.weights, 0, labels, drawn.marks), clusters.fit.encoding, clusters.fit.columns
        )
        again = Clusters.of(fit_rows(rows, settings, seed, Execution("auto", None)).fit)
    if not clusters.is_merged:
        return again
    return replace(again, groups=merging.chosen(merging.hierarchy(again.fit, drawn), len(clusters.groups)).groups)


def _best_jaccard(before: Integers, after: Integers, weights: Floats, size: int) -> Floats:
    """NaN for a cluster of which no row was drawn."""
    both = np.bincount(before * size + after, weights, size * size).reshape(size, size)
    own = both.sum(axis=1)
    either = own[:, None] + both.sum(axis=0) - both
    return np.where(own > 0, (both / np.maximum(either, 1e-300)).max(axis=1), np.nan)
