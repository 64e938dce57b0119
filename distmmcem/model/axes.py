"""Orientations: each covariance's own axes, and the axes that several covariances best share."""

import math

import numpy as np
from scipy.linalg.lapack import dgejsv

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import kernel, step
from distmmcem.model.dense import dot

_ROUGH, _FINE = 1e-4, 1e-12  # the largest turn left, as a correlation removed
_FEW_SWEEPS, _MOST_SWEEPS = 2, 5_000
_MOST_WORK = 1e8  # sweeps times G d^3. For very wide data, later M-steps finish what one leaves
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


def common_axes(
    weights: Floats, samples: Floats, previous: Floats, starts: list[Floats], equal_volume: bool
) -> tuple[Floats, Floats]:
    """The orientation of EVE (`equal_volume`) or VVE, (d, d), and the samples' variances along it, (G, d).

    The problem has local maxima. The search begins at the axes of the `previous` covariances, which keeps EM
    monotone, and moves to the maximum from one of the `starts`, or from a large component's own axes, only if
    that is clearly higher. With no `starts` it just takes a few sweeps uphill.
    """
    factors, weights = np.linalg.cholesky(samples), np.array(weights)

    sweeps = int(min(_MOST_SWEEPS, _MOST_WORK / (samples.size * samples.shape[1]) + _FEW_SWEEPS))

    def descend(start: Floats, tolerance: float, most_sweeps: int = sweeps) -> tuple[float, Floats, Floats]:
        rows, variances, pulls = np.array(start.T, order="C"), np.empty(samples.shape[:2]), np.empty(len(weights))
        cost = _descend(weights, rows @ factors, rows, variances, pulls, equal_volume, tolerance, most_sweeps)
        return cost, rows.T, variances

    if not starts:
        return descend(_shared_axes(previous), _ROUGH, _FEW_SWEEPS)[1:]
    largest = np.argsort(-weights, kind="stable")[:_MOST_OWN_STARTS]
    best = descend(_shared_axes(previous), _FINE)
    for start in [*starts, *principal_axes(samples[largest])[1]]:
        cost, axes, _ = descend(start, _ROUGH, sweeps // 10)
        if cost < best[0] - 1e-11:
            best = descend(axes, _FINE)
    return best[1:]


def _shared_axes(covariances: Floats) -> Floats:
    """The axes of matrices that commute: those of a mixture in which no two eigenvalues tie by design."""
    portions = np.sqrt(np.arange(2.0, len(covariances) + 2)) / covariances.trace(0, 1, 2)
    mixed = portions @ covariances.reshape(len(portions), -1)
    axes: Floats = principal_axes(mixed.reshape(1, *covariances.shape[1:]))[1][0]
    return axes


@kernel
def _descend(
    weights: Floats,
    roots: Floats,
    axes: Floats,
    variances: Floats,
    pulls: Floats,
    equal_volume: bool,
    tolerance: float,
    most_sweeps: int,
) -> float:
    """Turn pairs of `axes` (rows) until no turn helps, and return the cost.

    This is the pairwise scheme of Flury and Gautschi (1986). With v_g the geometric mean of component g's
    `variances` along the axes, the cost is sum_g w_g log v_g for VVE and log sum_g w_g v_g for EVE. It turns
    `roots` = D' L_g, for Cholesky factors L_g, and not D' S_g D: sums of squares are never negative.
    """
    for g in range(len(roots)):
        for j in range(len(axes)):
            variances[g, j] = dot(roots[g, j], roots[g, j])
    cost = _weigh(weights, variances, pulls, equal_volume)
    largest = math.inf
    for _ in range(most_sweeps):
        last_cost, last_largest, largest = cost, largest, 0.0
        for j in range(len(axes)):
            for k in range(j):
                cosine, sine, slope = _best_turn(pulls, roots, variances, j, k)
                largest = max(largest, slope)
                _turn(axes, j, k, cosine, sine)
                for g in range(len(roots)):
                    first, second = _turn(roots[g], j, k, cosine, sine)
                    # What is left of a row that cancelled is round-off, and not nothing.
                    first = max(first, 1e-32 * (cosine**2 * variances[g, j] + sine**2 * variances[g, k]))
                    second = max(second, 1e-32 * (cosine**2 * variances[g, k] + sine**2 * variances[g, j]))
                    if equal_volume:
                        pulls[g] *= (first / variances[g, j] * second / variances[g, k]) ** (1 / len(axes))
                    variances[g, j], variances[g, k] = first, second
        cost = _weigh(weights, variances, pulls, equal_volume)
        if not largest > tolerance or (cost >= last_cost and largest >= last_largest):  # or only round-off is left
            break
    return cost


@step
def _weigh(weights: Floats, variances: Floats, pulls: Floats, equal_volume: bool) -> float:
    """Return the cost, and set `pulls` to its derivatives by log v_g."""
    total = 0.0
    for g in range(len(variances)):
        log_volume = 0.0
        for j in range(variances.shape[1]):
            log_volume += math.log(variances[g, j]) / variances.shape[1]
        pulls[g] = weights[g] * (math.exp(log_volume) if equal_volume else 1.0)
        total += pulls[g] if equal_volume else weights[g] * log_volume
    if not equal_volume:
        return total
    for g in range(len(variances)):
        pulls[g] /= total
    return math.log(total)


@step
def _best_turn(pulls: Floats, roots: Floats, variances: Floats, j: int, k: int) -> tuple[float, float, float]:
    """The cosine and sine of the best turn of axes j and k for fixed variances, and how much there is to gain.

    With T = D' S_g D and c_g = pull_g (1 / T_kk - 1 / T_jj), a turn by t lowers the cost by
    cos(2t) sum c_g (T_jj - T_kk) / 2 + sin(2t) sum c_g T_jk, less the same at t = 0.
    """
    along = across = 0.0
    for g in range(len(roots)):
        gap = variances[g, j] - variances[g, k]
        contrast = pulls[g] * (gap / variances[g, j]) / variances[g, k]
        along += 0.5 * contrast * gap
        across += contrast * dot(roots[g, j], roots[g, k])
    length = math.hypot(along, across)
    if not 1e-24 < length < math.inf:  # the plane is a sphere's for every component, up to round-off
        return 1.0, 0.0, 0.0
    cosine = math.sqrt(0.5 + 0.5 * along / length)
    return cosine, 0.5 * across / (length * cosine), abs(across) / math.sqrt(length)


@step
def _turn(matrix: Floats, j: int, k: int, cosine: float, sine: float) -> tuple[float, float]:
    """Turn rows j and k, and return their squared lengths."""
    first_length = second_length = 0.0
    for i in range(matrix.shape[1]):
        first, second = cosine * matrix[j, i] + sine * matrix[k, i], cosine * matrix[k, i] - sine * matrix[j, i]
        matrix[j, i], matrix[k, i] = first, second
        first_length += first * first
        second_length += second * second
    return first_length, second_length
