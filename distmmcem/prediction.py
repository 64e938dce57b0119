"""What a fitted mixture says about the rows of a table, in the form in which the table came."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distmmcem.arrays import Cells, Floats, Integers
from distmmcem.engine.blocks import Block, open_blocks
from distmmcem.engine.passes import Passes
from distmmcem.engine.rowwise import RowJob, map_rows, require_finite, stream_rows
from distmmcem.fitting.fit import Fit
from distmmcem.io.table import Table
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.criteria import Score
from distmmcem.report.progress import Progress


@dataclass(frozen=True, eq=False)
class Prediction:
    mixture: Mixture
    table: Table
    progress: Progress

    @classmethod
    def of(cls, fit: Fit, table: Table, progress: Progress) -> "Prediction":
        return cls(Mixture.of(fit.parameters, fit.settings.model.diagonal), table, progress)

    def labels(self) -> Any:
        dtype = np.float64 if self.table.layout.gridded else np.int64
        return self.table.layout.per_row(self._map(_labels, (), dtype), "label")

    def posteriors(self) -> Any:
        return self.table.layout.per_row(self._map(_posteriors, (len(self.mixture.means),), np.float64), "posterior")

    def log_density(self) -> Any:
        return self.table.layout.per_row(self._map(_log_density, (), np.float64), "log_density")

    def imputed(self) -> Any:
        values = self._map(_filled, (self.table.shape[1],), self.table.cells.dtype)
        return self.table.layout.per_cell(values, imputed=True)

    def imputed_with_deviations(self) -> tuple[Any, Any]:
        both = self._map(_filled_and_deviations, (2, self.table.shape[1]), self.table.cells.dtype)
        per_cell = self.table.layout.per_cell
        return per_cell(both[:, 0], imputed=True), per_cell(both[:, 1], imputed=False)

    def sampled(self, count: int, seed: int) -> Any:
        keys = [stream_key(seed, Purpose.IMPUTATIONS, index) for index in range(count)]
        values = self._map(partial(_sampled, keys), (count, self.table.shape[1]), self.table.cells.dtype)
        return self.table.layout.stacked(
            [self.table.layout.per_cell(values[:, index], imputed=True) for index in range(count)]
        )

    def score(self, weights: Any) -> Score:
        with self.progress as progress, open_blocks(self.table.cells, weights) as blocks:
            progress.stage("Scoring")
            passes = Passes(blocks.map(partial(_finite, tuple(self.table.labels))))
            score = Score.of(passes([EStep(self.mixture, Sampler())])[0])
        if score.n_rows == 0:
            raise ValueError("No row has both an observed value and a weight above zero, so there is nothing to score.")
        return score

    def stream_all(self) -> Iterator[Floats]:
        """Batches of rows (log density, posteriors...)."""
        return stream_rows(
            self.table.cells, self.table.labels, self._job(_all, (1 + len(self.mixture.means),), np.float64)
        )

    def stream_imputed(self) -> Iterator[Cells]:
        return stream_rows(
            self.table.cells, self.table.labels, self._job(_filled, (self.table.shape[1],), self.table.cells.dtype)
        )

    def _map(self, function: Any, shape: tuple[int, ...], dtype: Any) -> Any:
        with self.progress as progress:
            progress.stage("Predicting")
            return map_rows(
                self.table.cells, self.table.labels, self._job(function, shape, dtype), self.table.from_file
            )

    def _job(self, function: Any, shape: tuple[int, ...], dtype: Any) -> RowJob:
        function = partial(function, self.mixture)
        if self.table.layout.gridded:
            function = partial(_blank_where_empty, function)
        extra_columns = len(self.mixture.means) + int(np.prod(shape))
        return RowJob(function, shape, dtype, extra_columns, 2 * self.mixture.covariances.nbytes)


def _finite(labels: tuple[object, ...], block: Block) -> Block:
    require_finite(labels, block.cells if block.weights.all() else block.cells[block.weights != 0])
    return block


def _blank_where_empty(function: Any, cells: Cells, first_row: int) -> Cells:
    result = function(cells, first_row)
    blanked: Cells = result if result.dtype.kind == "f" else result.astype(np.float64)
    blanked[np.isnan(cells).all(axis=1)] = np.nan
    return blanked


def _all(mixture: Mixture, cells: Cells, first_row: int) -> Floats:
    outputs = describe_rows(cells, mixture, posteriors=True)
    return np.column_stack([outputs.log_density, outputs.posteriors])


def _posteriors(mixture: Mixture, cells: Cells, first_row: int) -> Floats:
    return describe_rows(cells, mixture, posteriors=True).posteriors


def _labels(mixture: Mixture, cells: Cells, first_row: int) -> Integers:
    return np.asarray(_posteriors(mixture, cells, first_row).argmax(axis=1))


def _log_density(mixture: Mixture, cells: Cells, first_row: int) -> Floats:
    return describe_rows(cells, mixture).log_density


def _filled(mixture: Mixture, cells: Cells, first_row: int) -> Cells:
    return describe_rows(cells, mixture, fill=True).filled.astype(cells.dtype, copy=False)


def _sampled(keys: list[np.uint64], mixture: Mixture, cells: Cells, first_row: int) -> Cells:
    return sample_missing(cells, first_row, mixture, keys).astype(cells.dtype, copy=False)


def _filled_and_deviations(mixture: Mixture, cells: Cells, first_row: int) -> Cells:
    outputs = describe_rows(cells, mixture, fill=True)
    return np.stack([outputs.filled, outputs.deviations], axis=1, dtype=cells.dtype)
