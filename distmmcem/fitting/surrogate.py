"""The table's statistics near some parameters, from a sample and one pass: the sample as a control variate.

After a pass at p0, the statistics at p are taken to be

    table(p0) + trust * (sample(p) - sample(p0))

with all moments about one centre. EM on these climbs `trust` times the sample's log-likelihood, plus the complete-data
log-likelihood of the remainder, table(p0) - trust * sample(p0). That has the table's value and gradient at p0, and
about its curvature. With no trust, its maximum is one plain EM step away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distmmcem.fitting.loop import Evaluate
from distmmcem.kernels.estep import EStep
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.statistics import Statistics

_FEWEST_ROWS = 10


class OutOfReachError(Exception):
    """On the sample a component is losing its rows or its spread, which only the table can confirm."""


class Surrogate:
    """Stands in for a pass over the table."""

    def __init__(self, anchor: EStep, table: Statistics, sample: Evaluate, trust: float, unit: float = 1.0) -> None:
        """`table` is what the exact step `anchor` found on all rows. A row of the sample stands for `unit` of those."""
        self._anchor, self._table, self._sample, self._trust = anchor.mixture, table, sample, trust
        self._rare = table.levels < _FEWEST_ROWS * unit
        self._remainder = table + sample([anchor])[0].times(-trust)
        self._level = self._remainder.log_likelihood - complete_log_likelihood(anchor.mixture, self._remainder)

    def __call__(self, steps: Sequence[EStep]) -> list[Statistics]:
        return [self._at(step) for step in steps]

    def _at(self, step: EStep) -> Statistics:
        mixture = step.mixture
        remainder = self._remainder.recentred(mixture.means - self._anchor.means)
        remainder = replace(remainder, log_likelihood=self._level + complete_log_likelihood(mixture, remainder))
        found = remainder + self._sample([step])[0].times(self._trust)
        if not (found.weights >= 0.1 * self._table.weights).all():
            raise OutOfReachError
        # The sample cannot tell how a level that is rare in a component would move, so that keeps its plain step.
        held = self._table.levels * (found.weights / self._table.sizes)[: len(found.levels), None]
        levels = np.where(self._rare, held, np.maximum(found.levels, 0.1 * held))
        return replace(found, missing=found.missing.clip(0), levels=levels)


def complete_log_likelihood(mixture: Mixture, statistics: Statistics) -> float:
    """EM's Q, up to what no parameter changes. The moments are about the mixture's means."""
    weights, terms = statistics.weights, mixture.cell_terms
    total = weights @ mixture.log_weights
    total += weights[: len(mixture.means)] @ (mixture.constants - 0.5 * mixture.log_determinants)
    total -= 0.5 * np.vdot(mixture.precisions, statistics.second)
    if mixture.models_holes and len(terms):
        missing = statistics.missing[-len(terms) :]
        total += np.vdot(missing, terms[:, 0]) + np.vdot(weights[-len(terms) :, None] - missing, terms[:, 1])
    return float(total + np.vdot(statistics.levels, mixture.level_terms))
