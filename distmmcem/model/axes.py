"""Orientations: each covariance's own axes, and the axes that several covariances best share."""

import math

import numpy as np
from scipy.linalg.lapack import dgejsv

from distmmcem.arrays import Floats
from distmmcem.compiled import kernel, step

_ROUGH, _FINE = 1e-4, 1e-12  # the largest turn left, as a correlation removed
_FEW_SWEEPS, _MOST_SWEEPS = 2, 5_000
_MOST_OWN_STARTS = 12


def principal_axes(covariances: Floats) -> tuple[Floats, Floats]:
    """Ascending eigenvalues (G, d) and eigenvectors in columns (G, d, d) of positive definite matrices."""
    variances, axes = np.linalg.eigh(covariances)
    # eigh is accurate only relative to the largest eigenvalue, which is too little for columns in very
    # different units. A one-sided Jacobi SVD of the Cholesky factor is accurate for each.
    for g in (variances[:, 0] < 1e-8 * variances[:, -1]).nonzero()[0]:
        roots, _, right, scaling, _, _ = dgejsv(np.linalg.cholesky(covariances[g]).T, joba=0, jobr=0)
        variances[g], axes[g] = (roots[::-1] * (scaling[0] / scaling[1])) ** 2, right[:, ::-1]
    return variances, axes


def variances_along(axes: Floats, covariances: Floats) -> Floats:
    variances: Floats = (axes * (covariances @ axes)).sum(axis=1)
    return variances


def common_axes(weights: Floats, samples: Floats, previous: Floats, starts: list[Floats], equal_volume: bool) -> Floats:
    """The orientation of EVE (`equal_volume`) or VVE.

    The problem has local maxima. The search begins at the axes of the `previous` covariances, which keeps EM
    monotone, and moves to the maximum from one of the `starts`, or from a large component's own axes, only if
    that is clearly higher. With no `starts` it just takes a few sweeps uphill.
    """

    def descend(start: Floats, tolerance: float, most_sweeps: int = _MOST_SWEEPS) -> tuple[float, Floats]:
        rows, turned = np.array(start.T, order="C"), np.ascontiguousarray(start.T @ samples @ start)
        pulls = np.empty(len(weights))
        return _descend(np.array(weights), turned, rows, pulls, equal_volume, tolerance, most_sweeps), rows.T

    if not starts:
        return descend(_shared_axes(previous), _ROUGH, _FEW_SWEEPS)[1]
    largest = np.argsort(-weights, kind="stable")[:_MOST_OWN_STARTS]
    best_cost, best = descend(_shared_axes(previous), _FINE)
    for start in [*starts, *principal_axes(samples[largest])[1]]:
        cost, axes = descend(start, _ROUGH)
        if cost < best_cost - 1e-11:
            best_cost, best = descend(axes, _FINE)
    return best


def _shared_axes(covariances: Floats) -> Floats:
    """The axes of matrices that commute: those of a mixture in which no two eigenvalues tie by design."""
    portions = np.sqrt(np.arange(2.0, len(covariances) + 2)) / covariances.trace(0, 1, 2)
    mixed = portions @ covariances.reshape(len(portions), -1)
    axes: Floats = principal_axes(mixed.reshape(1, *covariances.shape[1:]))[1][0]
    return axes


@kernel
def _descend(
    weights: Floats, turned: Floats, axes: Floats, pulls: Floats, equal_volume: bool, tolerance: float, most_sweeps: int
) -> float:
    """Turn pairs of `axes` (rows), and with them `turned` = D' S_g D, until no turn helps; return the cost.

    This is the pairwise scheme of Flury and Gautschi (1986). With v_g the geometric mean of diag(turned_g),
    the cost is sum_g w_g log v_g for VVE and log sum_g w_g v_g for EVE.
    """
    cost = _weigh(weights, turned, pulls, equal_volume)
    largest = math.inf
    for _ in range(most_sweeps):
        last_cost, last_largest, largest = cost, largest, 0.0
        for j in range(len(axes)):
            for k in range(j):
                cosine, sine, slope = _best_turn(pulls, turned, j, k)
                largest = max(largest, slope)
                _turn(axes, j, k, cosine, sine)
                for g in range(len(turned)):
                    first, second = turned[g, j, j], turned[g, k, k]
                    _turn(turned[g], j, k, cosine, sine)
                    _turn(turned[g].T, j, k, cosine, sine)
                    if equal_volume:
                        pulls[g] *= (turned[g, j, j] / first * turned[g, k, k] / second) ** (1 / len(axes))
        cost = _weigh(weights, turned, pulls, equal_volume)
        if not largest > tolerance or (cost >= last_cost and largest >= last_largest):  # or only round-off is left
            break
    return cost


@step
def _weigh(weights: Floats, turned: Floats, pulls: Floats, equal_volume: bool) -> float:
    """Return the cost, and set `pulls` to its derivatives by log v_g."""
    total = 0.0
    for g in range(len(turned)):
        log_volume = 0.0
        for j in range(turned.shape[1]):
            log_volume += math.log(turned[g, j, j]) / turned.shape[1]
        pulls[g] = weights[g] * (math.exp(log_volume) if equal_volume else 1.0)
        total += pulls[g] if equal_volume else weights[g] * log_volume
    if not equal_volume:
        return total
    for g in range(len(turned)):
        pulls[g] /= total
    return math.log(total)


@step
def _best_turn(pulls: Floats, turned: Floats, j: int, k: int) -> tuple[float, float, float]:
    """The cosine and sine of the best turn of axes j and k for fixed variances, and how much there is to gain.

    With T = turned_g and c_g = pull_g (1 / T_kk - 1 / T_jj), a turn by t lowers the cost by
    cos(2t) sum c_g (T_jj - T_kk) / 2 + sin(2t) sum c_g T_jk, less the same at t = 0.
    """
    along = across = 0.0
    for g in range(len(turned)):
        gap = turned[g, j, j] - turned[g, k, k]
        contrast = pulls[g] * (gap / turned[g, j, j]) / turned[g, k, k]
        along += 0.5 * contrast * gap
        across += contrast * turned[g, j, k]
    length = math.hypot(along, across)
    if length < 1e-24:  # the plane is a sphere's for every component, up to round-off
        return 1.0, 0.0, 0.0
    cosine = math.sqrt(0.5 + 0.5 * along / length)
    return cosine, 0.5 * across / (length * cosine), abs(across) / math.sqrt(length)


@step
def _turn(matrix: Floats, j: int, k: int, cosine: float, sine: float) -> None:
    for i in range(matrix.shape[1]):
        first, second = matrix[j, i], matrix[k, i]
        matrix[j, i] = cosine * first + sine * second
        matrix[k, i] = cosine * second - sine * first
