"""The Monte Carlo part of the E-step, without the augmented data.

The n draws for one row and component enter the M-step only through their mean and their centred scatter. In
whitened coordinates the mean is normal with variance 1/n and the scatter is an independent Wishart with n - 1
degrees of freedom. Bartlett's decomposition gives the latter as A A', with A lower triangular, A_kk^2
chi-square with n - 1 - k degrees of freedom and standard normals below; columns k >= n - 1 are zero.
"""

import math
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.simd.lanes import (
    Bits,
    LaneArray,
    Lanes,
    any_lane,
    empty_lanes,
    lane_of,
    lanes,
    repeated,
    sqrt,
    where,
)
from distmmcem.kernels.simd.streams import binomial, branch, chi_square, chi_square_alike, normal_pair, uniform

# Up to here, drawing the labels one by one is quicker than drawing their counts.
_MOST_SINGLE_LABELS = 512


class Sampler(NamedTuple):
    """How to take the expectation. The default is exactly."""

    n_draws: int = 0
    draws_labels: bool = False
    key: np.uint64 = np.uint64(0)
    moments: bool = True  # or else only the likelihood is wanted, and a kernel may leave them out


class Draws(NamedTuple):
    counts: Floats  # (G, WIDTH): draws from each component
    normals: Floats  # (enough, WIDTH)
    noise: Floats  # (m, 1 + rank, WIDTH): column 0 is the mean of the draws, the rest is A / sqrt(n)

    @classmethod
    def of(cls, n_components: int, most_missing: int, n_draws: int, diagonal: bool) -> "Draws":
        width = 1 + min(1 if diagonal else most_missing, max(n_draws - 1, 0))
        draws = cls(empty_lanes(n_components), empty_lanes(most_missing * width + 1), empty_lanes(most_missing, width))
        draws.counts[:] = n_draws
        return draws


@step
def draw_labels(key: Bits, n_draws: int, posteriors: Floats, out: Floats) -> None:
    """MMCEM1: draw multinomial counts into `out`, and replace each posterior by its count / n_draws."""
    resp, counts = lanes(posteriors), lanes(out)
    last = len(posteriors) - 1
    for g in range(last - 1, -1, -1):  # the posterior of "g or later"
        resp[g] += resp[g + 1]

    # First, counts[g] is the number of labels that are g or later.
    counts[0] = np.float64(n_draws)
    if n_draws <= _MOST_SINGLE_LABELS:
        for g in range(1, last + 1):
            counts[g] = 0.0
        for draw in range(n_draws):
            level = uniform(branch(key, draw))
            for g in range(1, last + 1):
                counts[g] += where(level < resp[g], 1.0, 0.0)
    else:
        for g in range(1, last + 1):
            counts[g] = binomial(branch(key, g), counts[g - 1], resp[g] / resp[g - 1])

    for g in range(last + 1):
        if g < last:
            counts[g] -= counts[g + 1]
        resp[g] = counts[g] * (1.0 / n_draws)


@step
def draw_component(word: Bits, posteriors: Floats) -> Lanes:
    """One label for each row."""
    level, component = uniform(word), repeated(0.0)
    for g in range(len(posteriors) - 1):
        level -= lanes(posteriors)[g]
        component += where(level > 0.0, 1.0, 0.0)
    return component


@step
def in_box(box: Floats, j: int, normal: float) -> float:
    """The normal distribution function makes a uniform of the normal."""
    return float(box[0, j] + (box[1, j] - box[0, j]) * 0.5 * math.erfc(normal / math.sqrt(2.0)))


@step
def draw_noise(key: Bits, count: Lanes, n_missing: int, independent: bool, draws: Draws) -> None:
    """Fill draws.noise for `count` draws of a standard normal vector of length `n_missing`.

    For `independent` columns only the scatter's diagonal matters, and each row is a problem of size 1.
    """
    normals, noise = lanes(draws.normals), lanes(draws.noise)
    rank = draws.noise.shape[1] - 1
    n_normals = 0
    for a in range(n_missing):
        n_normals += 1 + min(a + 1, rank)
    for pair in range((n_normals + 1) // 2):
        normals[2 * pair], normals[2 * pair + 1] = normal_pair(branch(key, 2 * pair))

    first = lane_of(count, 0)
    alike = first > 0 and not any_lane((count < first) | (count > first))
    scale = repeated(1.0 / sqrt(first)) if alike else 1.0 / sqrt(where(count > 1.0, count, 1.0))
    used = 0
    for a in range(n_missing):
        noise[a, 0] = scale * normals[used]
        used += 1
        for k in range(min(a + 1, rank)):
            freedom = count - (k + 1.0)
            if k == a or independent:
                own, normal = branch(key, 2 * a + 1), normals[used]
                entry = sqrt(
                    chi_square_alike(own, first - (k + 1.0), normal) if alike else chi_square(own, freedom, normal)
                )
            else:
                entry = where(freedom > 0.0, normals[used], 0.0)
            noise[a, 1 + k] = scale * entry
            used += 1


@step
def colour_noise(root: LaneArray, first: int, n_missing: int, whitened: Floats) -> None:
    """Multiply the noise, in place, by the lower triangle of `root` from row and column `first` on."""
    noise = lanes(whitened)
    for a in range(n_missing - 1, -1, -1):
        for k in range(min(a + 2, whitened.shape[1])):
            total = repeated(0.0)
            for b in range(max(k - 1, 0), a + 1):
                total += root[first + a, first + b] * noise[b, k]
            noise[a, k] = total
