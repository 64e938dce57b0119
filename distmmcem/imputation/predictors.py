"""One fitted mixture of an ensemble, with what has been fitted on top of it, and what it makes of a row's holes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.imputation.levels import level_probabilities, picked, with_drawn_levels
from distmmcem.imputation.logits import Logits
from distmmcem.imputation.scores import slices_of
from distmmcem.imputation.truncation import Drawn, draw_within, means_within
from distmmcem.imputation.views import Seen, View
from distmmcem.kernels.factors.evidence import AnyMixture, FactorMixture, mixture_of
from distmmcem.kernels.factors.outputs import factor_scores
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import row_uniforms
from distmmcem.kernels.unscaled import unscaled_means
from distmmcem.model.domain import Domain
from distmmcem.model.marks import NO_LEVEL, Codes, Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE

_LEAST_GATE = 1e-4  # the posterior of a gate's component, below which its expert is not asked


class Guess(NamedTuple):
    log_density: Floats  # (n,): of what is known
    numbers: Floats  # (n, d): means in the user's units. Only the unknown cells mean anything
    levels: list[Floats]  # for each categorical column, (the rows that lack it, levels): probabilities


@dataclass(frozen=True, eq=False)
class Predictor:
    """With `experts`, the mixture is only a gate: each of its components stands for a finer mixture of its rows.

    A row meets the experts of its few likely components alone, so it costs a small part of all that they have.
    """

    view: View
    parameters: Parameters
    logits: Logits | None = None  # for the levels, in place of the mixture's tables
    experts: tuple[Parameters, ...] = ()

    @property
    def n_bytes(self) -> int:
        own = 0 if self.logits is None else self.logits.slopes.nbytes
        return own + sum(each.n_bytes for each in (self.parameters, *self.experts))

    @property
    def n_features(self) -> int:
        size, factors = len(self.parameters.means), self.parameters.factors
        return (self.view.n_numeric if factors is None else len(factors.basis)) + size * (size > 1) + self.view.n_scores

    @cached_property
    def mixture(self) -> AnyMixture:
        added = self.view.categorical(self.parameters).log_density(self.parameters)
        return mixture_of(self.parameters, added, may_be_diagonal=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "mixture"}

    def guess(self, seen: Seen, domain: Domain, bounds: Floats | None = None) -> Guess:
        """A hole's mean is cut to the wider of the `bounds` and the observed range. On an asinh scale it always is."""
        if self.experts:
            return self._of_experts(seen, domain, bounds)
        (view, mixture), (cells, marks) = (self.view, self.mixture), (seen.cells, seen.marks)
        within = domain.bounds if bounds is None else bounds
        bounds = np.stack([np.minimum(within[0], domain.bounds[0]), np.maximum(within[1], domain.bounds[1])])
        scales, log_density, means = view.all_scales, np.zeros(len(cells)), np.zeros(cells.shape)
        by_quadrature = np.full(len(cells), (scales.powers != 1).any())
        if isinstance(mixture, FactorMixture):
            by_quadrature[:] = True
        elif not by_quadrature.all():
            ends = view.unbounded(np.where(np.isinf(bounds), [domain.lowest, domain.highest], bounds))
            limits = (ends - scales.centres) / scales.widths
            log_density, means = unscaled_means(seen.tiles, len(cells), mixture, scales.curved, limits)
            means = scales.centres + scales.widths * means
        if marks.sides is not None:
            by_quadrature |= marks.sides.any(axis=1)
        if by_quadrature.any():
            some, theirs = cells[by_quadrature], marks[by_quadrature]
            found = describe_rows(some, mixture, fill=True, marks=theirs, scales=scales)
            log_density[by_quadrature] = found.log_density
            means[by_quadrature] = means_within(found, some, theirs, mixture, scales, view.unbounded(within))
        means = np.where(marks.censored, means, np.clip(means, *view.unbounded(bounds)))
        return Guess(log_density, means[:, : view.n_numeric], self._level_probabilities(seen))

    def draw(self, rows: Drawn, key: np.uint64, limits: Floats) -> tuple[Floats, Codes | None]:
        """The numbers, on their scales and within the `limits`, and the levels.

        With logits, the mixture completes the row, and then each missing level in turn is drawn given all else. The
        numbers are not drawn again: where no row has a level, the mixture cannot say how they go with it.
        """
        view, rows = self.view, rows if self.logits else with_drawn_levels(rows, self.mixture, key)
        completed = draw_within(rows, self.mixture, key, view.unbounded(limits), reflect=True)
        if self.logits is None or rows.marks.codes is None:
            return completed[:, : view.n_numeric], rows.marks.codes
        codes = rows.marks.codes.copy()
        wanted = (codes == NO_LEVEL).any(axis=1)
        features, drawn = self.features(completed[wanted]), codes[wanted]
        of_levels = features[:, self.n_features - view.n_scores :]
        uniforms = row_uniforms(key, rows.streams[wanted], len(view.scores))
        for k, (own, table, place) in enumerate(zip(drawn.T, view.scores, slices_of(view.scores), strict=True)):
            lacking = own == NO_LEVEL
            own[lacking] = picked(self.logits.probabilities(features[lacking], view.scores, k), uniforms[k, lacking])
            of_levels[:, place] = table[own]
        codes[wanted] = drawn
        return completed[:, : view.n_numeric], codes

    def features(self, completed: Floats) -> Floats:
        """For the logits: the numbers or their factors, the components' posteriors given those, and the scores."""
        (numbers, scores), mixture = np.hsplit(completed, [self.view.n_numeric]), self.mixture
        alone = self.view.padded(numbers, np.nan)
        marks = Marks(np.full((len(alone), len(self.view.scores)), NO_LEVEL, np.uint8))
        parts = [factor_scores(alone, mixture, marks) if isinstance(mixture, FactorMixture) else numbers]
        if len(self.parameters.means) > 1:
            parts.append(describe_rows(alone, mixture, posteriors=True, marks=marks).posteriors)
        return np.hstack([*parts, scores])

    def _level_probabilities(self, seen: Seen) -> list[Floats]:
        if (codes := seen.marks.codes) is None:
            return []
        wanted = (codes == NO_LEVEL).any(axis=1)
        by_logits, codes = self.logits is not None, codes[wanted]
        found = describe_rows(
            seen.cells[wanted], self.mixture, posteriors=True, fill=by_logits, marks=seen.marks[wanted]
        )
        if self.logits is None:
            tables = np.hsplit(self.parameters.tables[TABLE], self.mixture.level_starts[1:-1])
            return level_probabilities(found.posteriors, codes, tables)
        features, scores = self.features(found.filled), self.view.scores
        return [self.logits.probabilities(features[own == NO_LEVEL], scores, k) for k, own in enumerate(codes.T)]

    def _of_experts(self, seen: Seen, domain: Domain, bounds: Floats | None) -> Guess:
        """Their guesses, weighted as in one mixture of all their components."""
        gate = describe_rows(seen.cells, self.mixture, posteriors=True, marks=seen.marks).posteriors
        parts, total = [], np.full(len(gate), -np.inf)
        for expert, weight, posteriors in zip(self.experts, self.parameters.weights, gate.T, strict=True):
            if len(rows := np.flatnonzero(posteriors > _LEAST_GATE)):
                own = Predictor(self.view, expert).guess(Seen(seen.cells[rows], seen.marks[rows]), domain, bounds)
                parts.append((rows, log_joint := own.log_density + np.log(weight), own))
                total[rows] = np.logaddexp(total[rows], log_joint)
        lacking = np.empty((0, len(gate)), bool) if seen.marks.codes is None else seen.marks.codes.T == NO_LEVEL
        numbers, places = np.zeros((len(gate), self.view.n_numeric)), lacking.cumsum(axis=1) - 1
        levels = [
            np.zeros((count, len(own)))
            for count, own in zip(lacking.sum(axis=1), self.view.levels.values(), strict=True)
        ]
        for rows, log_joint, own in parts:
            shares = np.exp(log_joint - total[rows])[:, None]
            numbers[rows] += shares * own.numbers
            for k, chances in enumerate(own.levels):
                levels[k][places[k, rows[lacking[k, rows]]]] += shares[lacking[k, rows]] * chances
        return Guess(total, numbers, levels)
