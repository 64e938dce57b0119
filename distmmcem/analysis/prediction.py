"""What a fitted mixture says about the rows of a table, in the form in which the table came."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from distmmcem.analysis.outliers import outlier_pvalues, residuals
from distmmcem.analysis.overview import Overview
from distmmcem.common.arrays import Cells, Floats, Integers, Source
from distmmcem.common.progress import current_progress
from distmmcem.engine.batches import Block
from distmmcem.engine.first_pass import Wanted, run_first_pass
from distmmcem.engine.passes import Passes
from distmmcem.engine.rows import Rows, encoding_of, stored_cells
from distmmcem.engine.rowwise import RowBlock, RowJob, map_rows, require_finite, stream_rows
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.loop import score_of
from distmmcem.imputation.bounds import Bounds, bounds_of
from distmmcem.imputation.filling import Imputation
from distmmcem.imputation.single import SingleMixture
from distmmcem.io.table.rows import Array
from distmmcem.io.table.table import Table
from distmmcem.kernels.factors.evidence import AnyMixture, FactorMixture, mixture_of
from distmmcem.kernels.factors.outputs import factor_scores
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model import split_merge
from distmmcem.model.criteria import Score
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters

ByMixture = Callable[[AnyMixture, Cells, Marks], np.ndarray]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each posterior is that of a group of neighbouring components, which is one component unless it is a class."""

    fits: Sequence[Fit]  # one, or one for each class
    parameters: Parameters  # of all their components
    table: Table
    group_starts: Integers
    group_labels: np.ndarray
    domain: Domain | None = None

    @classmethod
    def of(cls, fit: Fit, table: Table) -> "Prediction":
        groups = np.arange(len(fit.parameters.proportions))
        labels = np.where(groups < len(fit.parameters.means), groups, -1)
        return cls([fit], fit.parameters, table, groups, labels, fit.domain)

    @classmethod
    def of_classes(cls, fits: Sequence[Fit], weights: Floats, classes: np.ndarray, table: Table) -> "Prediction":
        """From a fit for each class, or from one whose components are the classes."""
        if len(fits) < len(classes):
            return replace(cls.of(fits[0], table), group_labels=classes)
        parts = [fit.parameters for fit in fits]
        sizes = np.array([len(part.weights) for part in parts])
        together = split_merge.together(parts)
        together = replace(together, proportions=together.weights * weights.repeat(sizes))
        return cls(fits, together, table, np.cumsum(sizes) - sizes, classes)

    @cached_property
    def encoding(self) -> Encoding:
        return encoding_of(self.table, self.fits[0].encoding)

    @cached_property
    def mixture(self) -> AnyMixture:
        return self._for_new_rows(self.parameters)

    def _for_new_rows(self, parameters: Parameters) -> AnyMixture:
        """Each class has its own constants, and the other terms of the first."""
        family = self.fits[0].family.for_new_rows(parameters, sum(fit.score.n_rows for fit in self.fits))
        added = family.log_density(parameters)
        if len(self.fits) > 1:
            own = [(fit.family.log_density(fit.parameters).constants, len(fit.parameters.means)) for fit in self.fits]
            added = added._replace(constants=np.concatenate([np.zeros(n) if each is None else each for each, n in own]))
        return mixture_of(parameters, added._replace(by_label=True))

    @property
    def _as_fitted(self) -> AnyMixture:
        """For densities, which are those that the fit maximised."""
        return mixture_of(self.parameters, self.fits[0].family.log_density(self.parameters))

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
        return self.table.layout.per_row(
            self._map(partial(_log_density, self._as_fitted), (), np.float64), "log_density"
        )

    def factor_scores(self) -> Source:
        if (factors := self.parameters.factors) is None:
            raise ValueError("This model has no factors. Fit it with n_factors='auto', or with their number.")
        scores = self._map(_factor_scores, factors.loadings.shape[1:], np.float64)
        return self.table.layout.per_row(scores, "factor_score")

    def outlier_pvalues(self) -> Source:
        return self.table.layout.per_row(self._map(outlier_pvalues, (), np.float64), "outlier_pvalue")

    def residuals(self) -> Source:
        values = self._map(partial(_residuals, self.encoding), self.table.shape[1:], np.float64)
        return self.table.layout.per_cell(values, imputed=False)

    def with_domain(self) -> "Prediction":
        """A model that does not know the range of its data, such as an old file's, takes this table's."""
        if self.domain:
            return self
        found = Overview.of(self.table.cells)
        return replace(self, domain=Domain.of(found.sample.cells, found.lowest, found.highest))

    def imputation(self, bounds: Bounds = None, use_bootstrap: bool = False) -> Imputation:
        fit, domain = self.fits[0], (self if bounds is None else self.with_domain()).domain
        replicates = fit.bootstrap.parameters if fit.bootstrap and use_bootstrap else ()
        mixtures = list(map(self._for_new_rows, replicates))
        filler = SingleMixture(self.mixture, self.encoding, domain or Domain.unknown(self.table.shape[1]), mixtures)
        within = None if bounds is None else bounds_of(bounds, self.table.labels, filler.domain, others_observed=False)
        return Imputation(filler, self.table, within)

    def score(self, rows: Rows) -> Score:
        mixture, settings = self._as_fitted, self.fits[0].settings
        with rows._replace(model_encoding=self.encoding).blocks(mixture.models_holes) as blocks:
            current_progress().stage("Scoring")
            passes = Passes(blocks.map(partial(finite_block, tuple(self.encoding.numeric_labels))))
            score = replace(score_of(self.parameters, settings, passes), log_prior=0.0)
            if score.n_rows == 0:
                raise ValueError(
                    "No row has both an observed value and a weight above zero, so there is nothing to score."
                )
            if settings.weight_kind == "frequency" or rows.weights is None:
                return score
            factor = run_first_pass(blocks, self.table.shape[1], 0, Wanted(holes=mixture.models_holes)).kish_factor
        return Score(*(factor * each for each in astuple(score)))

    def stream_all(self, rows: range, pvalues: bool = False, by_cell: bool = False) -> Iterator[Floats]:
        """Batches of rows (log density, posteriors..., any outlier p-value, any residuals...)."""
        differs = len(self.fits) == 1 and bool(self.parameters.tables)
        parts: list[ByMixture] = [partial(_all, self.group_starts, self._as_fitted if differs else None)]
        parts += [outlier_pvalues] * pvalues + [partial(_residuals, self.encoding)] * by_cell
        width = 1 + len(self.group_starts) + pvalues + by_cell * self.table.shape[1]
        return stream_rows(
            stored_cells(self.table), self._job(partial(_side_by_side, parts), (width,), np.float64), rows
        )

    def _map(self, function: ByMixture, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        current_progress().stage("Predicting")
        return map_rows(stored_cells(self.table), self._job(function, shape, dtype), self.table.from_file)

    def _job(self, function: ByMixture, shape: tuple[int, ...], dtype: DTypeLike) -> RowJob:
        on_rows = partial(_on_block, function, self.mixture, self.encoding, self.table.layout.gridded)
        extra_columns = len(self.mixture.means) + int(np.prod(shape))
        return RowJob(on_rows, shape, dtype, extra_columns, 2 * self.mixture.n_bytes, self.table.labels)


def finite_block(labels: tuple[object, ...], block: Block) -> Block:
    require_finite(labels, block.cells if block.weights.all() else block.cells[block.weights != 0])
    return block


def _on_block(
    function: ByMixture, mixture: AnyMixture, encoding: Encoding, gridded: bool, block: RowBlock
) -> np.ndarray:
    result = function(mixture, *encoding.read(block.cells, block.first_row))
    if gridded:  # land
        result[np.isnan(block.cells[:, : len(encoding.labels)]).all(axis=1)] = np.nan
    return result


def _by_group(starts: Integers, posteriors: Floats) -> Floats:
    return posteriors if len(starts) == posteriors.shape[1] else np.add.reduceat(posteriors, starts, axis=1)


def _side_by_side(parts: Sequence[ByMixture], mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    return np.column_stack([part(mixture, cells, marks) for part in parts])


def _all(starts: Integers, as_fitted: AnyMixture | None, mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    outputs = describe_rows(cells, mixture, posteriors=True, marks=marks)
    log_density = outputs.log_density if as_fitted is None else _log_density(as_fitted, mixture, cells, marks)
    return np.column_stack([log_density, _by_group(starts, outputs.posteriors)])


def _posteriors(starts: Integers, mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    return _by_group(starts, describe_rows(cells, mixture, posteriors=True, marks=marks).posteriors)


def _labels(starts: Integers, names: np.ndarray, mixture: AnyMixture, cells: Cells, marks: Marks) -> np.ndarray:
    return np.asarray(names[_posteriors(starts, mixture, cells, marks).argmax(axis=1)])


def _factor_scores(mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    assert isinstance(mixture, FactorMixture)
    return factor_scores(cells, mixture, marks)


def _residuals(encoding: Encoding, mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    """Categorical and constant columns have none."""
    result = np.full((len(cells), len(encoding.labels)), np.nan)
    result[:, encoding.numeric] = residuals(mixture, cells, marks)
    return result


def _log_density(as_fitted: AnyMixture, mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    return describe_rows(cells, as_fitted, marks=marks).log_density
