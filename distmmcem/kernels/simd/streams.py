"""Counter-based random numbers.

A stream is a 64-bit key. `branch(key, i)` is both its i-th random word and the key of an independent
stream, so every number is a pure function of a path such as seed / iteration / row / component / draw.
Nothing has state: blocks can be cut, ordered and repeated in any way.

`branch` is the output function of SplitMix64 (Steele, Lea and Flood, 2014), with the constants of
Stafford's variant 13.
"""

from enum import IntEnum

import numpy as np

from distmmcem.common.arrays import Floats, Words
from distmmcem.common.compiled import lane_kernel, step, subroutine
from distmmcem.kernels.simd.elementary import log, on_circle
from distmmcem.kernels.simd.lanes import WIDTH, Bits, Lanes, any_lane, as_float, floor, lanes, repeated, sqrt, where

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)
_ONE = np.float64(1.0).view(np.uint64)


class Purpose(IntEnum):
    """What a seed's numbers are for. The values are part of what a seed means: never renumber them."""

    SUBSAMPLE = 0
    STARTS = 1
    E_STEP = 2
    IMPUTATIONS = 3
    BOOTSTRAP = 4
    HELD_OUT = 5
    RESAMPLING = 6
    NULL_TABLES = 7
    STAND_INS = 8


def stream_key(seed: int, purpose: Purpose, index: int = 0) -> np.uint64:
    """The key of the `index`-th stream (an iteration, a start) that `seed` has for `purpose`."""
    key: np.uint64 = np.random.SeedSequence(seed, spawn_key=(purpose, index)).generate_state(1, np.uint64)[0]
    return key


def generator_for(purpose: Purpose, *path: int) -> np.random.Generator:
    """`path` begins with the seed. This is never `default_rng(seed)`, from which a user may have made the very data."""
    return np.random.default_rng(np.random.SeedSequence(path, spawn_key=(purpose,)))


def row_uniforms(key: np.uint64, numbers: Words, count: int) -> Floats:
    """(count, n), from streams that the other draws of these rows do not use."""
    out = np.empty((count, len(numbers) + WIDTH))
    _write_uniforms(key, np.append(numbers, np.zeros(WIDTH, np.uint64)), out)
    return out[:, : len(numbers)]


@lane_kernel
def _write_uniforms(key: np.uint64, numbers: Words, out: Floats) -> None:
    for start in range(0, len(numbers) - WIDTH, WIDTH):
        stream = row_stream(scramble(key), lanes(numbers)[start])
        for j in range(len(out)):
            lanes(out[j])[start] = uniform(branch(stream, j))


@step
def scramble(word: Bits) -> Bits:
    """A bijection of 64-bit words, or lanes of them, in which every bit affects every other."""
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@step
def branch(key: Bits, counter: int) -> Bits:
    return scramble(key + np.uint64(counter + 1) * _GOLDEN)


@step
def row_stream(key: Bits, number: Bits) -> Bits:
    """The stream of the row that has this number, such as its position in the table."""
    return scramble(key + number * _GOLDEN)


@step
def uniform(word: Bits) -> Lanes:
    """Uniform on (0, 1), from the top 52 bits."""
    return as_float((word >> 12) | _ONE) - (1.0 - 2.0**-53)


@step
def normal_pair(word: Bits) -> tuple[Lanes, Lanes]:
    """Two independent standard normals by Box and Muller: 40 bits give the radius and 24 the angle."""
    radius = sqrt(-2.0 * log(uniform(word)))
    cosine, sine = on_circle(uniform(word << 40))
    return radius * cosine, radius * sine


@subroutine
def chi_square(key: Bits, freedom: Lanes, normal: Lanes) -> Lanes:
    """Chi-square with `freedom` that is whole or at least 2 (0 if it is not positive), using up the standard `normal`.

    Marsaglia and Tsang's rejection method for a gamma of shape freedom / 2. Each lane keeps its own first
    accepted proposal, so its result does not depend on the other lanes.
    """
    result = where(freedom == 1.0, normal * normal, 0.0)
    pending = freedom > 1.0
    centre = where(pending, 0.5 * freedom - 1 / 3, 1.0)
    slope = 1.0 / sqrt(9.0 * centre)
    counter = 0
    while True:
        t, level = slope * normal, uniform(branch(key, counter))
        root = 1.0 + t
        cube = root * root * root
        accepted = pending & (_margin(t, level, centre) > 0.0)
        if any_lane(pending ^ accepted):
            log_ratio = 0.5 * normal * normal + centre * (1.0 - cube + log(cube))
            accepted |= pending & (root > 0.0) & (log(level) < log_ratio)
        result = where(accepted, 2.0 * centre * cube, result)
        pending ^= accepted
        if not any_lane(pending):
            return result
        normal, _ = normal_pair(branch(key, counter + 1))
        counter += 2


@step
def chi_square_alike(key: Bits, freedom: float, normal: Lanes) -> Lanes:
    """The same numbers, sooner, when all lanes have one `freedom`. Mostly, all accept their first proposal."""
    if freedom > 1.0:
        centre = 0.5 * freedom - 1 / 3
        t = normal * (1.0 / sqrt(9.0 * centre))
        if not any_lane(_margin(t, uniform(branch(key, 0)), repeated(centre)) <= 0.0):
            root = 1.0 + t
            return 2.0 * centre * (root * root * root)
    return chi_square(key, repeated(freedom), normal)


@step
def _margin(t: Lanes, level: Lanes, centre: Lanes) -> Lanes:
    """Where it is positive the proposal is accepted, without logarithms.

    The log ratio is at least -3 centre t^4 / (4 min(1 + t, 1)), and log(level) is at most level - 1.
    """
    return (1.0 - level) * (1.0 + where(t < 0.0, t, 0.0)) - 0.75 * centre * (t * t) * (t * t)


@step
def binomial(key: Bits, trials: Lanes, chance: Lanes) -> Lanes:
    """Binomial in O(log trials) steps.

    The successes are the uniforms that fall below `chance`. Their median is a beta variable; drawing it
    settles one half of them, and the other half is a smaller problem of the same kind.
    """
    successes = repeated(0.0)
    counter = 0
    while any_lane(trials > 0.0):
        rank = floor(0.5 * (trials + 1.0))
        first, second = normal_pair(branch(key, counter))
        below = chi_square(branch(key, counter + 1), 2.0 * rank, first)
        above = chi_square(branch(key, counter + 2), 2.0 * (trials + 1.0 - rank), second)
        median = below / (below + above)
        succeeds = median < chance
        successes += where(succeeds, rank, 0.0)
        trials = where(succeeds | (rank == 0.0), trials - rank, rank - 1.0)
        chance = where(succeeds, (chance - median) / (1.0 - median), chance / median)
        counter += 3
    return successes
