"""Whether plain maximum likelihood rests on tied or related values, and the steps of the bound that mends that."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import compress

import numpy as np

from distmmcem.columns.extremes import without_extremes
from distmmcem.columns.relations import Relation, find_relations
from distmmcem.columns.steps import find_step, fine_steps, tally, widest_step
from distmmcem.common.arrays import Flags, Floats
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.model.shapes import find_twins, has_few_rows, residual_variances, widened
from distmmcem.model.terms.base import Term
from distmmcem.model.terms.prior import Prior
from distmmcem.model.terms.resolution import Resolution
from distmmcem.search.budget import Budget
from distmmcem.search.climb import beats
from distmmcem.search.moves import Moves
from distmmcem.search.race import TRIAL, race
from distmmcem.search.samples import Subsample
from distmmcem.search.starts import NO_SEED, Starts, generator_for

_FEW_ROWS = 2_000
_FEW_PASSES = 6
_MOST_WIDTH = 100  # beyond which one Gaussian on sparse rows is too slow to be worth it for the relations
_CLEAR_GAIN = 4.0  # in a criterion


class Ties:
    def __init__(self, table: PreparedTable, settings: Settings, alone: bool) -> None:
        """`settings` have seen the data. They are `alone` unless they are one model of a grid."""
        self._table, self._settings, self._alone = table, settings, alone
        self._sample, self._spreads = table.first_pass.sample, table.floor.spreads
        self._enabled = len(self._spreads) > 0 and not (table.checkpoint.is_plain or settings.family.factors)

    def bounded(self, settings: Settings) -> Settings:
        return settings.adding(self.resolution)

    def is_open(self, settings: Settings) -> bool:
        """Whether this model is plain, has values on which it could collapse, and may take the bound."""
        if not self._enabled or settings.family.find(Resolution):
            return False
        return "covariances" not in settings.family.options().get("fixed", ()) and bool(self.resolution.steps.any())

    def is_unbounded(self, settings: Settings) -> bool:
        """Whether every fit of this model must collapse, or spend components on what rounding leaves of a relation."""
        follows_relations = not (settings.family.covariance.diagonal or settings.family.find(Prior))
        return self.is_open(settings) and bool(self._flat.any() or (follows_relations and self.relations))

    def rests_on_ties(self, run: Run) -> bool:
        """Whether a component is narrower than rounding alone would make it, and far narrower than the table."""
        return self.is_open(run.settings) and bool(self._narrow(run.result.parameters, 1.0).any())

    def collapsed_on_ties(self, run: Run, n_rows: float) -> bool:
        """On more rows than would lie in a plane by chance."""
        if not self.is_open(run.settings):
            return False
        return bool(self._narrow(run.result.parameters, 1.0)[~has_few_rows(run.result.parameters, n_rows)].any())

    def hold_back(
        self, leader: Run, collapsed: Iterable[Run], rows: Subsample, criterion: Callable[[Run], float], budget: Budget
    ) -> bool:
        """Whether the sound `leader` only leads because runs with a component on a real heap have collapsed.

        Then one of those beats it once both have the bound; or it spends a component on nothing.
        """

        def bounded(run: Run) -> Run:
            start = widened(run.result.parameters, self.resolution.steps**2 / 12)
            return rows.advance(rows.run_from(start, self.bounded(run.settings)), _FEW_PASSES, budget)

        if not (heaps := [run for run in collapsed if self.collapsed_on_ties(run, rows.size)]):
            return False
        if find_twins(leader.result.parameters) and any(run.settings is leader.settings for run in heaps):
            return True
        to_beat = criterion(bounded(leader)) - _CLEAR_GAIN * rows.unit
        return any(
            criterion(run) < to_beat and not rows.flaw(run) and self._has_heap(run.result.parameters)
            for run in map(bounded, heaps)
        )

    def hide_heap(self, leader: Run, rows: Subsample, starts: Starts, budget: Budget) -> bool:
        """Whether the `leader` would gain by giving up a component for one on a heap that no start has found."""
        settings = self.bounded(leader.settings)
        run = rows.advance(rows.run_from(leader.result.parameters, settings), _FEW_PASSES, budget)
        moves = Moves(run, rows, starts, generator_for(settings, NO_SEED, 8), budget)
        onto = [move for move in moves.exchanges if move[0].significant and self._has_heap(move[0].new)]
        if not onto:
            return False
        entries = [
            rows.run_from(starts.matched_to_labels(moves.applied(move), settings), settings) for move in onto[:4]
        ]
        winner = race(rows, [run, *entries], TRIAL, budget)[0]
        return beats(winner, run, rows) and self._has_heap(winner.result.parameters)

    @cached_property
    def relations(self) -> list[Relation]:
        def covariance() -> Floats | None:
            cells = self._exact
            affordable = 0 < cells.shape[1] <= _MOST_WIDTH and 0 < np.isnan(cells).mean() < 0.5
            return self.one_gaussian(25).average_covariance if affordable else None

        if self._settings.family.factors:
            return []
        return find_relations(self._exact, self._spreads, covariance)

    @cached_property
    def resolution(self) -> Resolution:
        sample, found = self._sample, self._table.first_pass
        frequencies = self._settings.weight_kind == "frequency" and found.whole_weights
        counts = sample.weights if frequencies else np.ones(len(sample.cells))
        fine = fine_steps(self._spreads, found.highest - found.lowest)
        steps = np.array([find_step(values, counts, each) for values, each in zip(self._exact.T, fine, strict=True)])
        if (scales := self._table.rows.encoding.scales) is not None:
            for j, scale in compress(enumerate(scales), scales.bent):
                steps[j] = max(steps[j], widest_step(self._exact[:, j] + self._table.origin[j], counts, scale))
        if self._alone and len(found.distinct) <= self._settings.n_components:
            # With a component for each distinct row, those are heaps, unless three or more lie on a scale.
            gaps = list(map(np.diff, self._levels))
            on_scale = [len(each) > 1 and np.ptp(each) < 0.02 * each.min() for each in gaps]
            steps = np.where(on_scale, steps, fine * (steps > 0))
        if (whole := self._table.rows.of_all_classes) is not None:
            for j in np.flatnonzero(self._flat).tolist():
                steps[j] = find_step(whole.sample.cells[:, j], np.ones(len(whole.sample.cells)), fine[j])
        steps = np.where((self._related | self._flat) & (steps == 0), fine, steps)
        for relation in self.relations:
            steps[relation.column] = max(steps[relation.column], relation.step)
        return Resolution("auto", steps)

    def one_gaussian(self, n_passes: int, *terms: Term) -> Parameters:
        """Of the table, from a few of its rows and without their wild cells."""
        together = np.zeros(len(self.few.rows.cells), np.int64)
        return self.few.plain_fit(together, self._settings.for_model("VVV", 1, *terms), n_passes).result.parameters

    @cached_property
    def few(self) -> Starts:
        few, found = self._sample.trimmed(_FEW_ROWS), self._table.first_pass
        rows = Subsample(without_extremes(few.cells), few.weigh(few), self._table.floor, marks=few.marks)
        return Starts(rows, self._settings.for_model("VVV", 1), np.stack([found.lowest, found.highest]))

    def _has_heap(self, parameters: Parameters) -> bool:
        """Of a fit with the bound: whether a component is about as narrow as that allows."""
        return bool(self._narrow(parameters, 0.5).any())

    def _narrow(self, parameters: Parameters, share: float) -> Flags:
        """(G, d): whether rounding accounts for more than this `share` of a variance, given the other columns."""
        variances, steps = residual_variances(parameters), self.resolution.steps
        if not (narrow := share * variances < steps**2 / 12).any():
            return narrow
        centred = parameters.means - np.average(parameters.means, axis=0, weights=parameters.weights)
        narrow &= variances < 0.25 * np.average(parameters.variances + centred**2, axis=0, weights=parameters.weights)
        # A tight cluster of finer values than the rest of its column is no tie.
        for g, j in np.argwhere(narrow & ~self._related).tolist():
            mean, reach = parameters.means[g, j], 2 * np.sqrt(parameters.variances[g, j])
            n_levels = np.diff(np.searchsorted(self._levels[j], [mean - reach, mean + reach])).item()
            narrow[g, j] = n_levels <= 3 + 8 * reach / steps[j]
        return narrow

    @cached_property
    def _levels(self) -> list[Floats]:
        return [tally(values, np.ones(len(values)))[0] for values in self._exact.T]

    @cached_property
    def _flat(self) -> Flags:
        """The columns that have one value in the rows of this class, and others in other classes."""
        is_class = self._table.rows.of_all_classes is not None
        return np.array([is_class and len(levels) < 2 for levels in self._levels], bool)

    @cached_property
    def _related(self) -> Flags:
        return np.isin(
            np.arange(len(self._spreads)), [j for each in self.relations for j in (each.column, *each.others)]
        )

    @cached_property
    def _exact(self) -> Floats:
        return self._sample.uncensored().cells
