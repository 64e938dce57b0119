"""Joining components into clusters by entropy (Baudry, Raftery, Celeux, Lo and Gottardo, 2010).

Each step joins the two clusters whose union lowers the entropy of the posteriors most. Holes are first filled with
draws: a row that lacks the column in which two clusters differ is in doubt, but is no sign that they overlap.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from distmmcem.analysis.clusters.grouping import Clusters, Groups
from distmmcem.analysis.clusters.samples import EvenSample
from distmmcem.common.arrays import Floats
from distmmcem.fitting.fit import Fit
from distmmcem.imputation.levels import with_drawn_levels
from distmmcem.imputation.truncation import Drawn
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.model.marks import Marks

SEPARATE = 0.25
"""Clusters overlap if joining them saves more entropy than this for each row of the smaller. Two equal Gaussians do
when they are under 3.3 standard deviations apart."""
TAIL_SHARE, TAIL_SEPARATE = 0.02, 0.05
"""A smaller cluster than that is taken for the other's tail, unless their overlap is this low."""
_FEWEST_ROWS = 20_000  # with copies, so that the draws add little noise
_MOST_PAIRED_ROWS, _MOST_CELLS = 2e8, 10_000_000


class Level(NamedTuple):
    groups: Groups
    entropy: float  # of the whole table
    overlap: float | None  # of the two clusters that the next level joins
    share: float | None  # of the rows, in the smaller of them

    @property
    def limit(self) -> float:
        """The overlap below which they are separate."""
        return TAIL_SEPARATE if self.share is not None and self.share < TAIL_SHARE else SEPARATE


def most_rows(n_components: int) -> int:
    return max(int(_MOST_PAIRED_ROWS / n_components**2), 2_000)


def hierarchy(fit: Fit, sample: EvenSample) -> list[Level]:
    """From all components apart to one cluster. Noise is never joined."""
    sample, posteriors = completed(fit, sample)
    weights = sample.weights
    groups, levels = list(Clusters.of(fit).groups), []
    entropy, posteriors = float(entr(posteriors).sum(axis=0) @ weights), posteriors[: len(groups)]
    own = entr(posteriors) @ weights

    def gains_with(a: int, others: range) -> list[float]:
        return [own[a] + own[b] - entr(posteriors[a] + posteriors[b]) @ weights for b in others]

    gains = np.full((len(groups), len(groups)), -np.inf)  # above the diagonal
    for b in range(len(groups)):
        gains[:b, b] = gains_with(b, range(b))
    while len(groups) > 1:
        a, b = divmod(int(gains.argmax()), len(groups))
        gain, smaller = max(float(gains[a, b]), 0.0), float((posteriors[[a, b]] @ weights).min())
        levels.append(
            Level(tuple(groups), entropy, gain / smaller if smaller > 0 else 0.0, smaller / float(weights.sum()))
        )
        groups[a] = tuple(sorted(groups[a] + groups.pop(b)))
        posteriors[a] += posteriors[b]
        own[a], entropy = entr(posteriors[a]) @ weights, max(entropy - gain, 0.0)
        posteriors, own, gains = np.delete(posteriors, b, 0), np.delete(own, b), np.delete(np.delete(gains, b, 0), b, 1)
        gains[:a, a], gains[a, a + 1 :] = gains_with(a, range(a)), gains_with(a, range(a + 1, len(groups)))
    return [*levels, Level(tuple(groups), entropy, None, None)]


def chosen(levels: list[Level], n_clusters: int | None = None) -> Level:
    """By default the first at which the next two clusters to be joined are separate."""
    if n_clusters is not None:
        return levels[-n_clusters]
    return next(level for level in levels if level.overlap is None or level.overlap < level.limit)


def completed(fit: Fit, sample: EvenSample) -> tuple[EvenSample, Floats]:
    """Copies of the rows with draws in their holes, and their posteriors (K, n) by the values alone."""
    cells, weights, marks, mixture = sample.cells, sample.weights, sample.marks, Clusters.of(fit).mixture
    if sample.incomplete.any():
        n_rows = min(_FEWEST_ROWS, most_rows(len(fit.parameters.means)), _MOST_CELLS // fit.n_columns)
        n_copies = max(n_rows // len(cells), 1)
        keys = [stream_key(fit.seed, Purpose.IMPUTATIONS, index) for index in range(n_copies)]
        streams = np.arange(len(cells), dtype=np.uint64)
        drawn = [with_drawn_levels(Drawn(cells, marks, streams), mixture, key).marks for key in keys]
        if marks.codes is None:
            copies = list(sample_missing(cells, streams, [mixture], keys, marks=marks).swapaxes(0, 1))
        else:
            copies = [
                sample_missing(cells, streams, [mixture], [k], marks=own)[:, 0]
                for k, own in zip(keys, drawn, strict=True)
            ]
        cells, marks, weights = (
            np.vstack(copies),
            Marks(Marks.joined(drawn).codes),
            np.tile(weights, n_copies) / n_copies,
        )
    family = replace(fit.family, terms=tuple(term for term in fit.family.terms if not term.models_holes))
    posteriors = replace(fit.settings, family=family).component.describe(fit.parameters, cells, marks=marks).posteriors
    return EvenSample(cells, weights, np.resize(sample.labels, len(cells)), marks), np.ascontiguousarray(posteriors.T)
