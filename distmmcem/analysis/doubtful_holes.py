"""Holes that a model of single rows probably fills wrongly, each kind with what to do about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.rowwise import RowBlock
from distmmcem.errors import listed
from distmmcem.imputation.ensemble import Ensemble
from distmmcem.io.table.table import Table
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.search.directions import MOST_PAIRED

_LEAST_SHARE, _LEAST_HOLES = 0.2, 10
_FEW_VALUES = 12  # of a numeric column that may stand for groups
_EXPECTED, _ASKED = 12, 0.03  # values that a group would have by chance, and the share of those that it may have
_FIRST_ROWS, _FIRST_CELLS, _PARTS, _LEAST_CELLS = 4_000, 100_000, 8, 20
_MUCH_BETTER = 0.5  # of the error
_BLANKS = 1 / 3
_SELDOM, _NO_ERROR = 0.05, 0.1


def doubtful_holes(cells: Floats, encoding: Encoding, domain: Domain) -> Iterator[str]:
    """From a sample of the (n, D) table. Each column is held against every other, or against some if they are many."""
    shown = sorted({*range(0, cells.shape[1], -(-cells.shape[1] // MOST_PAIRED)), *encoding.levels})
    holed = [j for j in shown if _LEAST_HOLES <= np.isnan(cells[:, j]).sum() < len(cells)]
    skipped = _never_asked(cells, encoding, shown, holed)
    if skipped:
        (first, (other, value)), labels = next(iter(skipped.items())), encoding.labels
        yield (
            f"Column {listed(labels[j] for j in skipped)} is all but never observed in one group of rows: "
            f"{labels[first]!r} where {labels[other]!r} is {value!r}. If the question was not asked there, its filled "
            "values are inventions. Give those cells their true value first, such as 0, or spare them with where=."
        )
    n_values = np.count_nonzero(~np.isnan(cells), axis=0)
    is_box = (domain.lowest == domain.highest) & (n_values > 1) & (n_values < (1 - _BLANKS) * len(cells))
    if boxes := [encoding.labels[j] for j in holed if is_box[j]]:
        yield (
            f"Column {listed(boxes)} has one value and many holes, which all get that value. If it is a tick box, "
            "enter 0 or false in its blanks first."
        )
    numeric = [j for j in shown if j not in encoding.levels]
    yield from _extrapolation(cells, encoding.labels, numeric, [j for j in holed if j not in skipped])


def _never_asked(
    cells: Floats, encoding: Encoding, among: list[int], holed: list[int]
) -> dict[int, tuple[int, object]]:
    """For each such column, one that tells the group, and its value."""
    found, observed = dict[int, tuple[int, object]](), ~np.isnan(cells[:, holed])
    for k in among:
        values = np.unique(cells[known := ~np.isnan(cells[:, k]), k])
        if k not in encoding.levels and len(values) > _FEW_VALUES:
            continue
        groups = (cells[known, k] == values[:, None]).astype(np.float64)
        counts, sizes = groups @ observed[known], groups.sum(axis=1, keepdims=True)
        expected = sizes * (counts.sum(axis=0) - counts) / np.maximum(sizes.sum() - sizes, 1)
        for g, j in np.argwhere((expected >= _EXPECTED) & (counts <= _ASKED * expected)).tolist():
            value = encoding.levels[k][int(values[g])] if k in encoding.levels else float(values[g])
            found.setdefault(holed[j], (k, value))
    return dict(sorted(found.items()))


def _extrapolation(cells: Floats, labels: Sequence[object], numeric: list[int], holed: list[int]) -> Iterator[str]:
    """Holes in rows that lie, in some other column, beyond all the rows that have the value."""
    found, numbers = {}, cells[:, numeric]
    for j in holed:
        having, lacking = numbers[~(holes := np.isnan(cells[:, j]))], numbers[holes]
        beyond = ((lacking < np.fmin.reduce(having)) | (lacking > np.fmax.reduce(having))).sum(axis=0)
        by_chance = 12 / (1 + np.count_nonzero(~np.isnan(having), axis=0))
        beyond *= beyond >= np.maximum((_LEAST_SHARE + by_chance) * len(lacking), _LEAST_HOLES)
        if beyond.any():
            found[labels[j]] = labels[numeric[beyond.argmax()]], beyond.max() / len(lacking)
    if found:
        first, (other, share) = next(iter(found.items()))
        yield (
            f"Many holes of {listed(found)} are in rows unlike any that have the value. For example, {share:.0%} of "
            f"the rows that lack {first!r} have a value of {other!r} beyond all the rows that have it. Such holes are "
            "filled by extrapolation, which errors_ does not measure. Check them, or leave the column out."
        )


def known_to_neighbours(ensemble: Ensemble, table: Table, holed: Sequence[int]) -> Iterator[str]:
    """Those of the `holed` columns that the rows above and below fill far better, in the table's first rows."""
    n_rows = min(_FIRST_ROWS, _FIRST_CELLS // table.shape[1])
    if not (holed := [j for j in holed if ensemble.errors[j] > _NO_ERROR]):
        return
    cells = np.asarray(table.cells[:n_rows, :], np.float64)
    cells = np.clip(cells, ensemble.domain.lowest, ensemble.domain.highest)  # a row of no weight may hold anything
    repeated = [j for j in holed if _comes_in_runs(cells[~np.isnan(cells[:, j]), j])]
    if repeated:
        yield (
            f"Column {listed(table.labels[j] for j in repeated)} nearly always has the value of a neighbouring row, "
            "as if it were constant within a person or a place. The imputer sees one row at a time. Fill it from the "
            "group's other rows first, as pandas' groupby(...).transform('first') does."
        )
    if smooth := _smooth(ensemble, cells, n_rows, [j for j in holed if j in ensemble.varying and j not in repeated]):
        yield (
            f"Column {listed(table.labels[j] for j in smooth)} changes smoothly from row to row, and its neighbours "
            "fill it with less than half the error of the imputer, which sees one row at a time. Interpolate it "
            "first, or add its previous and next values as columns."
        )


def _comes_in_runs(values: Floats) -> bool:
    """Far fewer values differ from both neighbours than would by chance. A few long runs are only sorting."""
    shares = np.unique(values, return_counts=True)[1] / max(len(values), 1)
    changes, by_chance = np.diff(values) != 0, len(values) * (shares @ (1 - shares) ** 2)
    return bool(
        min(by_chance, changes.sum()) >= _LEAST_CELLS and (changes[1:] & changes[:-1]).sum() < _SELDOM * by_chance
    )


def _smooth(ensemble: Ensemble, cells: Floats, n_rows: int, columns: list[int]) -> list[int]:
    """Cells are hidden from both. A short table is used several times over, with other cells hidden."""
    between = (cells[:-2] + cells[2:]) / 2
    errors = np.nan_to_num(between - cells[1:-1])[:, columns] ** 2
    spreads = np.nan_to_num(cells[1:-1] - np.ma.masked_invalid(cells).mean(axis=0).filled(0))[:, columns] ** 2
    # This spares most tables the imputer's part.
    if not (
        columns := [
            j
            for j, own, whole in zip(columns, errors.T, spreads.T, strict=True)
            if own.sum() < _MUCH_BETTER**2 * whole.sum()
        ]
    ):
        return []
    n_copies = min(n_rows // len(cells), _PARTS)
    truth, between = np.tile(cells[1:-1], (n_copies, 1)), np.tile(between, (n_copies, 1))
    copy, row = np.divmod(np.arange(len(truth)), len(cells) - 2)
    hidden = ((copy + row)[:, None] + np.arange(cells.shape[1])) % _PARTS == 0
    filled = ensemble.means(RowBlock(np.where(hidden, np.nan, truth), 0, None), None)
    scored = (hidden & ~np.isnan(between - truth))[:, columns]
    theirs, ours = (np.square(each - truth)[:, columns].sum(axis=0, where=scored) for each in (between, filled))
    better = (scored.sum(axis=0) >= _LEAST_CELLS) & (theirs < _MUCH_BETTER**2 * ours)
    return [j for j, is_better in zip(columns, better, strict=True) if is_better]
