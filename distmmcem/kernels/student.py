"""What a row's weight u changes in a Student t component. `model/student.py` has the law."""

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.simd.elementary import log
from distmmcem.kernels.simd.lanes import Bits, Lanes, lanes, repeated, sqrt, where
from distmmcem.kernels.simd.streams import branch, chi_square, normal_pair
from distmmcem.kernels.workspace import Mixture

WEIGHT, LOG_WEIGHT, FREEDOM = range(3)
"""The rows of a component's `scales`: E[u], E[log u], and nu + o."""
_FARTHEST = 1e300


@step
def student_distance(
    distance: Lanes, n_observed: Lanes, constants: tuple[Lanes, Lanes], g: int, mixture: Mixture, scales: Floats
) -> Lanes:
    """In place of the squared distance in the log density. `constants` are `Mixture.tails` for these rows."""
    freedom = mixture.freedom[g, 0]
    ratio = 1.0 + where(distance < _FARTHEST, distance, _FARTHEST) * (1.0 / freedom)
    log_ratio, given = log(ratio), freedom + n_observed
    lanes(scales)[WEIGHT], lanes(scales)[FREEDOM] = given / (freedom * ratio), given
    lanes(scales)[LOG_WEIGHT] = constants[1] - log_ratio
    return given * log_ratio - 2.0 * constants[0]


@step
def widening(scales: Floats) -> Lanes:
    """E[1 / u]: a conditional variance, over the Gaussian's."""
    return lanes(scales)[FREEDOM] / ((lanes(scales)[FREEDOM] - 2.0) * lanes(scales)[WEIGHT])


@step
def draw_widening(key: Bits, component: Lanes, scales: Floats) -> Lanes:
    """1 / sqrt(u), with u drawn for each row's `component`; 1 for a uniform one. `scales` are those of all."""
    weight, freedom = repeated(1.0), repeated(4.0)
    for g in range(len(scales)):
        weight = where(component == g, lanes(scales)[g, WEIGHT], weight)
        freedom = where(component == g, lanes(scales)[g, FREEDOM], freedom)
    normal, _ = normal_pair(branch(key, 0))
    return where(component < len(scales), sqrt(freedom / (weight * chi_square(branch(key, 1), freedom, normal))), 1.0)
