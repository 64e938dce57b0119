"""The table's statistics near some parameters, from a sample and one pass: the sample as a control variate.

After a pass at p0, the statistics at p are taken to be

    table(p0) + trust * (sample(p) - sample(p0))

with all moments about one centre. EM on these climbs `trust` times the sample's log-likelihood, plus the complete-data
log-likelihood of the remainder, table(p0) - trust * sample(p0). That has the table's value and gradient at p0, and
about its curvature. With no trust, its maximum is one plain EM step away.
"""

from collections.abc import Sequence
from typing import Any

from distmmcem.components.base import Component, Evaluate, Statistics, Step


class OutOfReachError(Exception):
    """On the sample a component is losing its rows or its spread, which only the table can confirm."""


class Surrogate:
    """Stands in for a pass over the table."""

    def __init__(
        self,
        component: Component[Any],
        anchor: Step,
        table: Statistics,
        sample: Evaluate,
        trust: float,
        unit: float = 1.0,
    ) -> None:
        """`table` is what the exact step `anchor` found on all rows. A row of the sample stands for `unit` of those."""
        self._component, self._anchor, self._table = component, anchor, table
        self._sample, self._trust, self._unit = sample, trust, unit
        self._remainder = table + sample([anchor])[0].times(-trust)

    def __call__(self, steps: Sequence[Step]) -> list[Statistics]:
        return [self._at(step) for step in steps]

    def _at(self, step: Step) -> Statistics:
        remainder = self._component.carried(self._remainder, self._anchor, step)
        estimate = remainder + self._sample([step])[0].times(self._trust)
        found: Statistics | None = self._component.within_reach(estimate, self._table, self._unit)
        if found is None:
            raise OutOfReachError
        return found
