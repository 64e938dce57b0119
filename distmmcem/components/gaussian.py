"""Gaussian components with a d x d covariance each, under any of the 14 models."""

from dataclasses import dataclass, replace

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.components.base import EXACT, Cost, Step
from distmmcem.kernels.costs import row_costs
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.outputs import RowOutputs, describe_rows
from distmmcem.kernels.workspace import Mixture
from distmmcem.model import split_merge
from distmmcem.model.criteria import Score
from distmmcem.model.dense import all_exceed
from distmmcem.model.family import Family
from distmmcem.model.floor import Floor, invertible
from distmmcem.model.marks import NO_MARKS, Marks
from distmmcem.model.mstep import Update, maximise
from distmmcem.model.parameters import Parameters
from distmmcem.model.partition import Partition
from distmmcem.model.statistics import LEAST_WEIGHT, Statistics
from distmmcem.model.student import weights_log_likelihood
from distmmcem.model.terms.least_variance import LeastVariance

SHRUNK = 0.1  # of a weight or a variance. A collapse is for EM on real rows to find, and not for a guess
_FEWEST_ROWS = 10  # of a sample, from which it can tell how a level's probability moves
# What takes as long as so many multiply-adds: Python's part of an iteration; a row's logarithms and exponential;
# a cell of a diagonal model; and an M-step, for each G d^3, by how its axes are found.
_PYTHON, _POSTERIOR, _CELL = 1.6e6, 25, 5
_AXES = {"I": 3, "E": 25, "V": 25}


@dataclass(frozen=True, eq=False)
class Gaussian:
    family: Family

    def mixture(self, parameters: Parameters) -> Mixture:
        return Mixture.of(parameters, self.family.covariance.diagonal, self.family.log_density(parameters))

    def e_step(
        self, parameters: Parameters, sampler: Sampler = EXACT, key: np.uint64 | None = None, survey: bool = False
    ) -> EStep:
        return EStep(self.mixture(parameters), sampler, key, survey)

    def score(self, parameters: Parameters, statistics: Statistics) -> Score:
        return self.family.score(parameters, statistics)

    def maximise(self, floor: Floor, previous: Parameters, statistics: Statistics, thorough: bool = True) -> Update:
        return self.family.maximise(floor, previous, statistics, thorough)

    def cost(self, n_missing: Floats, n_draws: float = 0) -> Cost:
        model, size, d = self.family.covariance, self.family.n_components, len(n_missing) - 1
        row = _CELL * d * (1 + n_draws / 4) if model.diagonal else n_missing @ row_costs(np.arange(d + 1), d, n_draws)
        axes = _AXES[model.name[-1]] if model.name[-2:] in ("EV", "VE") else _AXES["I"]
        return Cost(float(size * (_POSTERIOR + row)), _PYTHON + size * axes * d**3)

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
        """A row for each Gaussian."""
        parts = parameters.of_gaussians().values()
        return np.concatenate([part.reshape(len(part), part[0].size) for part in parts], axis=1)

    def units(self, parameters: Parameters) -> Floats:
        spreads = np.sqrt(parameters.variances)
        tables = {name: np.full(table.shape, 0.5) for name, table in parameters.tables.items()}
        scales = Parameters(parameters.weights, spreads, spreads[:, :, None] * spreads[:, None, :], tables)
        return np.asarray(self.flat(scales) / np.sqrt(parameters.weights)[:, None])

    def from_flat(self, flat: Floats, latest: Parameters, floor: Floor) -> Update | None:
        n_columns, zeros = latest.means.shape[1], np.zeros(latest.means.shape)
        weights, means = flat[:, 0], flat[:, 1 : 1 + n_columns]
        covariances = flat[:, 1 + n_columns : 1 + n_columns + n_columns**2].reshape(latest.covariances.shape)
        if not (weights > SHRUNK * latest.weights).all() or self.has_shrunk(
            Parameters(weights, means, covariances), latest
        ):
            return None
        # An M-step on these covariances takes them to the nearest ones that obey the model.
        statistics = Statistics(1.0, 0.0, 0.0, weights, zeros, covariances * weights[:, None, None])
        previous = Parameters(weights, means, latest.covariances)
        bounds = [term for term in self.family.terms if isinstance(term, LeastVariance)]
        return maximise(self.family.covariance, Floor(floor.variances, 0.0), previous, statistics, False, bounds)

    def has_shrunk(self, parameters: Parameters, start: Parameters) -> bool:
        return not all_exceed(parameters.covariances - SHRUNK * start.covariances, np.zeros(start.means.shape))

    def carried(self, statistics: Statistics, source: Step, target: Step) -> Statistics:
        assert isinstance(source, EStep)
        assert isinstance(target, EStep)
        moved = statistics.recentred(target.mixture.means - source.mixture.means)
        level = statistics.log_likelihood - complete_log_likelihood(source.mixture, statistics)
        return replace(moved, log_likelihood=level + complete_log_likelihood(target.mixture, moved))

    def within_reach(self, estimate: Statistics, table: Statistics, unit: float) -> Statistics | None:
        if not (estimate.weights >= SHRUNK * table.weights).all():
            return None
        # The sample cannot tell how a level that is rare in a component would move, so that keeps its plain step.
        held = table.levels * (estimate.weights / table.sizes)[: len(estimate.levels), None]
        levels = np.where(table.levels < _FEWEST_ROWS * unit, held, np.maximum(estimate.levels, SHRUNK * held))
        return replace(estimate, missing=estimate.missing.clip(0), levels=levels)

    def implied(self, parameters: Parameters, like: Statistics, score: Score) -> Statistics:
        return self.family.implied(parameters, like, score)

    def share_within(self, part: Statistics, whole: Statistics) -> float:
        roots = np.linalg.cholesky(invertible(_with_ones(part)))
        whitened = np.linalg.solve(roots, np.linalg.solve(roots, _with_ones(whole)).mT)
        return float(np.clip(np.linalg.eigvalsh(whitened).min(), 0, 1))

    def start(self, partition: Partition, floor: Floor) -> Parameters:
        return partition.parameters(self.family.covariance, floor)

    def split(self, parameters: Parameters, g: int, scale: Floats, axis: int = 0, shift: float = 0.8) -> Parameters:
        return split_merge.split(parameters, g, scale, axis, shift)

    def unions(self, parameters: Parameters, count: int) -> tuple[Integers, Parameters]:
        return split_merge.cheapest_pairs(parameters, count)


def _with_ones(statistics: Statistics) -> Floats:
    """(G, d + 1, d + 1): the second moments, with a column of ones after the others."""
    first, sizes = statistics.first[:, :, None], statistics.sizes[: len(statistics.first)]
    sizes = statistics.scales[:, 0] if len(statistics.scales) else sizes
    second = statistics.second + LEAST_WEIGHT * np.eye(first.shape[1])  # a component may have no row
    return np.block([[second, first], [first.mT, sizes[:, None, None] + LEAST_WEIGHT]])


def complete_log_likelihood(mixture: Mixture, statistics: Statistics) -> float:
    """EM's Q, up to what no parameter changes. The moments are about the mixture's means."""
    weights, terms = statistics.weights, mixture.cell_terms
    total = weights @ mixture.log_weights
    total += weights[: len(mixture.means)] @ (mixture.constants - 0.5 * mixture.log_determinants)
    total -= 0.5 * np.vdot(mixture.precisions, statistics.second)
    if mixture.models_holes and len(terms):
        missing = statistics.missing[-len(terms) :]
        total += np.vdot(missing, terms[:, 0]) + np.vdot(weights[-len(terms) :, None] - missing, terms[:, 1])
    if mixture.has_tails:
        (freedom, traces), (scaled, logs) = mixture.freedom.T, statistics.scales.T
        total += weights_log_likelihood(freedom, weights[: len(freedom)], logs - scaled) - 0.5 * traces @ scaled
    return float(total + np.vdot(statistics.levels, mixture.level_terms))
