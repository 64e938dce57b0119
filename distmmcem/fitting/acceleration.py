"""Acceleration of exact EM by squared extrapolation (SQUAREM; Varadhan and Roland, 2008).

Three successive iterates p0, p1, p2 give the differences r = p1 - p0 and v = p2 - 2 p1 + p0. If EM is closing in
on its limit at the rate 1 - 1/a, then the step length a is |r| / |v| and the limit is p0 + 2 a r + a^2 v.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.components.base import Iterates
from distmmcem.fitting.settings import Settings
from distmmcem.model.family import Family
from distmmcem.model.floor import Floor
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters

PLAIN_STEPS = 6
"""Before the first extrapolation."""
_LEAST_STEP = 2.0  # where EM is faster than this, it is left alone


class Squarem(NamedTuple):
    """What the acceleration remembers between passes."""

    before: Parameters | None = None  # from which a plain step led to the current parameters
    fallback: Update | None = None  # if those are an extrapolation, the plain step to take should it fail
    step_length: float = 1.0  # of the latest extrapolation
    longest: float = 1.0  # that has succeeded
    step_max: float = 4.0

    def propose(
        self, here: Update, update: Update, steady: bool, settings: Settings, floor: Floor
    ) -> tuple[Update, "Squarem"]:
        """Where to go from `here`: to its EM `update`, or past that.

        `here` is `steady` if a plain step led to it. The step after an extrapolation is not extrapolated from.
        """
        if self.before is not None and not here.degenerate:
            # A long step stirs up what converges quickly, which keeps the next one short. The shortest calms that.
            step_max = _LEAST_STEP if self.step_length > _LEAST_STEP else self.step_max
            found = extrapolate((self.before, here.parameters, update.parameters), step_max, settings, floor)
            if found is not None:
                return found[0], self._replace(fallback=update, step_length=found[1])
        return update, self._replace(before=here.parameters if steady else None)

    def accepted(self) -> "Squarem":
        length = self.step_length
        return Squarem(None, None, length, max(self.longest, length), max(self.step_max, 4 * length))

    def rejected(self, best: Parameters) -> "Squarem":
        return Squarem(best, None, self.step_length, self.longest, max(_LEAST_STEP, self.step_length / 2))


def extrapolate(iterates: Iterates, step_max: float, settings: Settings, floor: Floor) -> tuple[Update, float] | None:
    """Parameters of the same model further along, and the step length. None if EM is quick by itself."""
    first, second, third = map(settings.component.flat, iterates)
    units = settings.component.units(iterates[1])
    r_squared, v_squared = (
        float(np.square(each / units).sum()) for each in (second - first, third - 2 * second + first)
    )
    if not r_squared >= _LEAST_STEP**2 * v_squared or v_squared == 0:
        return None
    # A power of the square root of 2: were it to follow round-off, later steps would magnify the difference.
    length = min(step_max, 2 ** (math.floor(math.log2(r_squared / v_squared)) / 2))
    while length >= _LEAST_STEP:
        if update := settings.component.from_flat(_ahead(first, second, third, length), iterates[2], floor):
            parameters = _with_probabilities(update.parameters, iterates, length, settings.family)
            return Update(parameters, update.degenerate), length
        length /= 2
    return None


def _ahead(first: Floats, second: Floats, third: Floats, length: float) -> Floats:
    return first + 2 * length * (second - first) + length**2 * (third - 2 * second + first)


def _with_probabilities(gaussians: Parameters, iterates: Iterates, length: float, family: Family) -> Parameters:
    """The terms' tables, and the weight of noise, may well be heading for an end of their range."""

    def within(first: Floats, second: Floats, third: Floats) -> Floats:
        return np.minimum(np.maximum(_ahead(first, second, third, length), 0.1 * third), 1 - 0.1 * (1 - third))

    tables = {name: within(*(each.tables[name] for each in iterates)) for name in iterates[2].tables}
    sizes = gaussians.weights if family.extra is None else within(*(each.proportions for each in iterates))
    return family.constrained(replace(gaussians, proportions=sizes / sizes.sum(), tables=tables))
