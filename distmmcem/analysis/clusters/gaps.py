"""Whether gaps lie between the clusters, or they only cut one cloud into parts.

Thin components along a curve hardly overlap, though rows fill the way from one to the next. So the rows are counted.
"""

from itertools import combinations

import numpy as np

from distmmcem.analysis.clusters.directions import coordinates, features
from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.merging import completed
from distmmcem.analysis.clusters.samples import EvenSample
from distmmcem.common.arrays import Flags, Floats

_VALLEY = 0.3  # what two equal Gaussians have that lie 4.2 standard deviations apart
_RIDGE = 1e-9


def is_one_cloud(clusters: Clusters, sample: EvenSample, is_seen: Flags) -> bool:
    """If a way without a valley leads from every component to every other. Only features that are seen count."""
    components, size = Clusters.of(clusters.fit), len(clusters.fit.parameters.means)
    sample, posteriors = completed(clusters.fit, sample)
    places = coordinates(components, features(components, sample.cells, sample.marks)[0], is_seen, max(size - 1, 2))
    weights, own = posteriors[:size] * sample.weights, clusters.membership[:size].argmax(axis=1)
    links = own == own[:, None]
    for a, b in combinations(np.flatnonzero(weights.sum(axis=1) > 0), 2):
        links[a, b] = links[b, a] = links[a, b] or not _has_valley(places, weights[a], weights[b])
    return bool(np.linalg.matrix_power(links, size).all())


def _has_valley(places: Floats, first: Floats, second: Floats) -> bool:
    """Along Fisher's direction, few of two components' rows lie halfway, against those at the emptier mean."""
    start, end = (np.average(places, 0, each) for each in (first, second))
    scatter = sum(np.cov(places.T, aweights=each, ddof=0) for each in (first, second)) + _RIDGE * np.eye(len(start))
    direction = np.linalg.solve(scatter, end - start)
    along, length = (places - start) @ direction, (end - start) @ direction
    near, halfway, far = ((first + second) @ (abs(along - share * length) <= length / 6) for share in (0, 0.5, 1))
    return bool(halfway <= _VALLEY * min(near, far))
