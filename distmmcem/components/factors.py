"""Gaussian components on a few factors, which all share their loadings. The factors' own mixture is a `Gaussian`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.components.base import EXACT, Cost, Step
from distmmcem.components.gaussian import SHRUNK, Gaussian
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.factors.estep import FactorStatistics, FactorStep
from distmmcem.kernels.factors.evidence import FactorMixture
from distmmcem.kernels.outputs import RowOutputs, describe_rows
from distmmcem.model import student
from distmmcem.model.covariance import MODELS
from distmmcem.model.criteria import Score
from distmmcem.model.factors.covariance import fit_covariances
from distmmcem.model.factors.loadings import Factors
from distmmcem.model.factors.regressions import regressed
from distmmcem.model.family import Family
from distmmcem.model.floor import Floor
from distmmcem.model.marks import NO_MARKS, Marks
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters
from distmmcem.model.partition import Partition
from distmmcem.model.terms.factors import CommonFactors

# Of a factor, whose variance in the table is about 1. The noise bounds the likelihood, so a component that has none in
# some direction is no collapse: this only keeps its covariance invertible.
_LEAST_VARIANCE = 1e-9
_WITH_WEIGHTS = 6  # times the columns' cost, where each cell's weight must be found
_PRODUCT = 0.25  # what a multiply-add of a large matrix product costs, against one of a kernel


@dataclass(frozen=True, eq=False)
class OnFactors:
    family: Family
    term: CommonFactors

    @cached_property
    def _latent(self) -> Gaussian:
        """Its covariances are free. `_constrained` then applies the model."""
        return Gaussian(replace(self.family, covariance=MODELS["VVV"]))

    def mixture(self, parameters: Parameters) -> FactorMixture:
        return FactorMixture(self._latent.mixture(parameters), _factors(parameters))

    def e_step(
        self, parameters: Parameters, sampler: Sampler = EXACT, key: np.uint64 | None = None, survey: bool = False
    ) -> FactorStep:
        return FactorStep(self.mixture(parameters), sampler, key, survey, self.term.is_held)

    def score(self, parameters: Parameters, statistics: FactorStatistics) -> Score:
        return self.family.score(parameters, statistics.latent)

    def maximise(
        self, floor: Floor, previous: Parameters, statistics: FactorStatistics, thorough: bool = True
    ) -> Update:
        term, factors = self.term, _factors(previous)
        if not term.is_held:
            factors = regressed(statistics.columns, factors, term.least, term.variances, floor.one_row)
        free = self._latent.maximise(self._floor(floor), previous, statistics.latent).parameters
        sizes = statistics.latent.sizes
        parameters = self._constrained(free, sizes, previous, factors)
        if not term.is_held:  # no likelihood holds the factors' coordinates, and on a surrogate they would run away
            parameters = parameters.of_new_factors(*factors.alignment(_factors(previous)))
        return Update(parameters, bool(sizes.min() < floor.size))

    def cost(self, n_missing: Floats, n_draws: float = 0) -> Cost:
        size, q, d = self.family.n_components, self.term.count, 0 if self.term.is_held else len(n_missing) - 1
        latent, pairs = self._latent.cost(np.eye(q + 1)[0]), q * (q + 1) / 2
        spread = q**3 / 3 if not n_draws else min(n_draws, q) * (2 * pairs + 10 * q)
        of_columns = d * (4 + 2 * _PRODUCT * (q + pairs * (1 - n_missing[0])))
        of_columns *= _WITH_WEIGHTS if self.term.has_bad_cells else 1
        return Cost(
            latent.per_row + size * (q**3 / 6 + spread + 6 * pairs) + of_columns, 2 * latent.fixed + 3 * d * q**3
        )

    def describe(
        self,
        parameters: Parameters,
        cells: Cells,
        *,
        fill: bool = False,
        deviations: bool = False,
        labels: Integers | None = None,
        marks: Marks = NO_MARKS,
    ) -> RowOutputs:
        mixture = self.mixture(parameters)
        return describe_rows(
            cells, mixture, posteriors=True, fill=fill, deviations=deviations, labels=labels, marks=marks
        )

    def flat(self, parameters: Parameters) -> Floats:
        factors = _factors(parameters)
        columns = (
            factors.centre,
            factors.loadings,
            np.log(factors.noise),
            np.full(len(factors.noise), 1 / factors.freedom),
        )
        return self._joined(self._latent.flat(parameters), *columns)

    def units(self, parameters: Parameters) -> Floats:
        factors, spreads = _factors(parameters), np.sqrt(parameters.total_covariance.diagonal())
        noise = np.sqrt(factors.noise)
        return self._joined(self._latent.units(parameters), noise, noise[:, None] / spreads, np.ones((len(noise), 2)))

    def from_flat(self, flat: Floats, latest: Parameters, floor: Floor) -> Update | None:
        factors, shape = _factors(latest), self._latent.flat(latest).shape
        own, columns = np.split(flat, [shape[0] * shape[1]])
        if (update := self._latent.from_flat(own.reshape(shape), latest, self._floor(floor))) is None:
            return None
        if not self.term.is_held:
            centre, loadings, logs, tails = np.hsplit(columns.reshape(len(factors.noise), -1), [1, -2, -1])
            ratios = np.exp(np.clip(logs[:, 0] - np.log(factors.noise), np.log(SHRUNK), -np.log(SHRUNK)))
            noise = np.maximum(ratios * factors.noise, self.term.least)
            residuals = factors.residuals * noise / factors.noise
            freedom = (
                1 / np.clip(tails[0, 0], 1 / student.MOST, 1 / student.FEWEST) if self.term.has_bad_cells else np.inf
            )
            factors = Factors(
                centre[:, 0].copy(), loadings.copy(), noise, residuals, factors.basis, float(freedom), factors.blur
            )
        return Update(self._constrained(update.parameters, update.parameters.weights, latest, factors), False)

    def has_shrunk(self, parameters: Parameters, start: Parameters) -> bool:
        noise_has = bool((_factors(parameters).noise < SHRUNK * _factors(start).noise).any())
        return noise_has or self._latent.has_shrunk(parameters, start)

    def carried(self, statistics: FactorStatistics, source: Step, target: Step) -> FactorStatistics:
        assert isinstance(source, FactorStep)
        assert isinstance(target, FactorStep)
        before, after = source.mixture, target.mixture
        latent = self._latent.carried(statistics.latent, EStep(before.latent, EXACT), EStep(after.latent, EXACT))
        columns = statistics.columns.recentred(after.factors.centre - before.factors.centre)
        gain = columns.log_likelihood(after.factors) - statistics.columns.log_likelihood(before.factors)
        return FactorStatistics(replace(latent, log_likelihood=latent.log_likelihood + gain), columns)

    def within_reach(self, estimate: FactorStatistics, table: FactorStatistics, unit: float) -> FactorStatistics | None:
        latent = self._latent.within_reach(estimate.latent, table.latent, unit)
        return None if latent is None else replace(estimate, latent=latent)

    def implied(self, parameters: Parameters, like: FactorStatistics, score: Score) -> FactorStatistics:
        latent = self._latent.implied(parameters, like.latent, score)
        return FactorStatistics(latent, like.columns.implying(_factors(parameters)))

    def share_within(self, part: FactorStatistics, whole: FactorStatistics) -> float:
        return self._latent.share_within(part.latent, whole.latent)

    def start(self, partition: Partition, floor: Floor) -> Parameters:
        """The `partition` is of the rows' scores under the first factors."""
        assert self.term.first is not None
        free = self._latent.start(partition, self._floor(floor))
        first = replace(self.term.first, basis=np.linalg.inv(np.linalg.cholesky(free.average_covariance)))
        return self._constrained(free, free.weights, free, first)

    def split(self, parameters: Parameters, g: int, scale: Floats, axis: int = 0, shift: float = 0.8) -> Parameters:
        return self._latent.split(parameters, g, scale, axis, shift)

    def unions(self, parameters: Parameters, count: int) -> tuple[Integers, Parameters]:
        return self._latent.unions(parameters, count)

    def _floor(self, floor: Floor) -> Floor:
        return Floor(np.full(self.term.count, _LEAST_VARIANCE), floor.size)

    def _constrained(self, free: Parameters, sizes: Floats, previous: Parameters, factors: Factors) -> Parameters:
        model, weights = self.family.covariance, sizes / sizes.sum()
        covariances, basis = fit_covariances(model, weights, free.covariances, previous.covariances, factors.basis)
        return replace(free, covariances=covariances, factors=replace(factors, basis=basis))

    def _joined(self, latent: Floats, *of_columns: Floats) -> Floats:
        return latent.ravel() if self.term.is_held else np.append(latent, np.column_stack(of_columns))


def _factors(parameters: Parameters) -> Factors:
    assert parameters.factors is not None
    return parameters.factors
