"""What a fitted mixture says about the rows of a table, in the form in which the table came."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from distmmcem.common.arrays import Cells, Floats, Integers, Source
from distmmcem.common.progress import current_progress
from distmmcem.engine.blocks import Block
from distmmcem.engine.passes import Passes
from distmmcem.engine.rows import Rows
from distmmcem.engine.rowwise import RowFunction, RowJob, map_rows, require_finite, stream_rows
from distmmcem.fitting.fit import Fit
from distmmcem.io.table import Array, Table
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.criteria import Score
from distmmcem.model.family import Family
from distmmcem.model.parameters import Parameters

ByMixture = Callable[[Mixture, Cells, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each posterior is that of a group of neighbouring components, which is one component unless it is a class."""

    family: Family
    parameters: Parameters
    table: Table
    group_starts: Integers
    group_labels: np.ndarray

    @classmethod
    def of(cls, fit: Fit, table: Table) -> "Prediction":
        groups = np.arange(len(fit.parameters.proportions))
        labels = np.where(groups < len(fit.parameters.means), groups, -1)
        return cls(fit.family, fit.parameters, table, groups, labels)

    @classmethod
    def of_classes(cls, fits: Sequence[Fit], weights: Floats, classes: np.ndarray, table: Table) -> "Prediction":
        """From a fit for each class, or from one whose components are the classes."""
        if len(fits) < len(classes):
            return replace(cls.of(fits[0], table), group_labels=classes)
        parts = [fit.parameters for fit in fits]
        sizes = np.array([len(part.weights) for part in parts])
        together = Parameters(
            np.concatenate([part.weights for part in parts]) * weights.repeat(sizes),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.covariances for part in parts]),
            {name: np.concatenate([part.tables[name] for part in parts]) for name in parts[0].tables},
        )
        return cls(fits[0].family, together, table, np.cumsum(sizes) - sizes, classes)

    @cached_property
    def mixture(self) -> Mixture:
        return self._for_kernels(self.parameters)

    def _for_kernels(self, parameters: Parameters) -> Mixture:
        return Mixture.of(parameters, True, self.family.log_density(parameters))

    def labels(self, known: Array | None = None) -> Source:
        """Where a `known` label is not -1, that."""
        names = self.group_labels
        if self.table.layout.gridded:  # to have NaN
            names = names.astype(np.float64 if names.dtype.kind in "biuf" else object)
        found = self._map(partial(_labels, self.group_starts, names), (), names.dtype)
        if known is not None:
            known = (da if isinstance(known, da.Array) else np).ma.filled(known.astype(np.float64), -1)
            found = np.where((known >= 0) & ~np.isnan(found), known, found).astype(names.dtype)
        return self.table.layout.per_row(found, "label")

    def posteriors(self) -> Source:
        values = self._map(partial(_posteriors, self.group_starts), self.group_starts.shape, np.float64)
        return self.table.layout.per_row(values, "posterior")

    def log_density(self) -> Source:
        return self.table.layout.per_row(self._map(_log_density, (), np.float64), "log_density")

    def imputed(self) -> Source:
        values = self._map(_filled, (self.table.shape[1],), self.table.cells.dtype)
        return self.table.layout.per_cell(values, imputed=True)

    def imputed_with_deviations(self) -> tuple[Source, Source]:
        both = self._map(_filled_and_deviations, (2, self.table.shape[1]), self.table.cells.dtype)
        per_cell = self.table.layout.per_cell
        return per_cell(both[:, 0], imputed=True), per_cell(both[:, 1], imputed=False)

    def sampled(self, count: int, seed: int, replicates: Sequence[Parameters]) -> Source:
        """The `replicates`, if there are any, take turns in place of the mixture."""
        keys = [stream_key(seed, Purpose.IMPUTATIONS, index) for index in range(count)]
        mixtures = list(map(self._for_kernels, replicates[:count]))
        shape = (count, self.table.shape[1])
        values = self._map(partial(_sampled, keys, mixtures), shape, self.table.cells.dtype, 1 + len(mixtures))
        return self.table.layout.stacked(
            [self.table.layout.per_cell(values[:, index], imputed=True) for index in range(count)]
        )

    def score(self, rows: Rows) -> Score:
        with rows.blocks(self.family.models_holes) as blocks:
            current_progress().stage("Scoring")
            passes = Passes(blocks.map(partial(_finite, tuple(self.table.labels))))
            score = Score.of(passes([EStep(self.mixture, Sampler())])[0])
        if score.n_rows == 0:
            raise ValueError("No row has both an observed value and a weight above zero, so there is nothing to score.")
        return score

    def stream_all(self) -> Iterator[Floats]:
        """Batches of rows (log density, posteriors...)."""
        job = self._job(partial(_all, self.group_starts), (1 + len(self.group_starts),), np.float64)
        return stream_rows(self.table.cells, self.table.labels, job)

    def stream_imputed(self) -> Iterator[Cells]:
        return stream_rows(
            self.table.cells, self.table.labels, self._job(_filled, (self.table.shape[1],), self.table.cells.dtype)
        )

    def _map(self, function: ByMixture, shape: tuple[int, ...], dtype: DTypeLike, n_mixtures: int = 1) -> Array:
        current_progress().stage("Predicting")
        job = self._job(function, shape, dtype, n_mixtures)
        return map_rows(self.table.cells, self.table.labels, job, self.table.from_file)

    def _job(self, function: ByMixture, shape: tuple[int, ...], dtype: DTypeLike, n_mixtures: int = 1) -> RowJob:
        on_rows: RowFunction = partial(function, self.mixture)
        if self.table.layout.gridded:
            on_rows = partial(_blank_where_empty, on_rows)
        extra_columns = len(self.mixture.means) + int(np.prod(shape))
        return RowJob(on_rows, shape, dtype, extra_columns, 2 * n_mixtures * self.mixture.covariances.nbytes)


def _finite(labels: tuple[object, ...], block: Block) -> Block:
    require_finite(labels, block.cells if block.weights.all() else block.cells[block.weights != 0])
    return block


def _blank_where_empty(function: RowFunction, cells: Cells, first_row: int) -> np.ndarray:
    result = function(cells, first_row)
    result[np.isnan(cells).all(axis=1)] = np.nan
    return result


def _by_group(starts: Integers, posteriors: Floats) -> Floats:
    return posteriors if len(starts) == posteriors.shape[1] else np.add.reduceat(posteriors, starts, axis=1)


def _all(starts: Integers, mixture: Mixture, cells: Cells, first_row: int) -> Floats:
    outputs = describe_rows(cells, mixture, posteriors=True)
    return np.column_stack([outputs.log_density, _by_group(starts, outputs.posteriors)])


def _posteriors(starts: Integers, mixture: Mixture, cells: Cells, first_row: int) -> Floats:
    return _by_group(starts, describe_rows(cells, mixture, posteriors=True).posteriors)


def _labels(starts: Integers, names: np.ndarray, mixture: Mixture, cells: Cells, first_row: int) -> np.ndarray:
    return np.asarray(names[_posteriors(starts, mixture, cells, first_row).argmax(axis=1)])


def _log_density(mixture: Mixture, cells: Cells, first_row: int) -> Floats:
    return describe_rows(cells, mixture).log_density


def _filled(mixture: Mixture, cells: Cells, first_row: int) -> Cells:
    return describe_rows(cells, mixture, fill=True).filled.astype(cells.dtype, copy=False)


def _sampled(keys: list[np.uint64], replicates: list[Mixture], mixture: Mixture, cells: Cells, first_row: int) -> Cells:
    return sample_missing(cells, first_row, replicates or [mixture], keys).astype(cells.dtype, copy=False)


def _filled_and_deviations(mixture: Mixture, cells: Cells, first_row: int) -> Cells:
    outputs = describe_rows(cells, mixture, fill=True)
    return np.stack([outputs.filled, outputs.deviations], axis=1, dtype=cells.dtype)
