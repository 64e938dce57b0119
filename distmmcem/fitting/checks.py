"""What the first pass says about whether a table can be fitted, and on what scale it lives."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.rows import ClassNames
from distmmcem.engine.rowwise import infinity_error
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.model.domain import as_recorded
from distmmcem.model.encoding import Encoding
from distmmcem.model.floor import FLOOR, LEAST_SIZE, Floor
from distmmcem.model.scales import Scales

_EXTREME = 1e100  # squares, and sums of many, must stay inside float64


def require_values(first_pass: FirstPass, labels: Sequence[object]) -> None:
    """Some, and none that the arithmetic cannot take."""
    if not (first_pass.totals[0].any() or len(first_pass.distinct)):
        raise ValueError(
            "No row has both an observed value and a weight above zero. Check the mask (True means missing), "
            "missing_values and sample_weight."
        )
    if not 1e-150 < first_pass.total_weight < 1e150:
        raise ValueError(
            f"The sample weights add up to about {first_pass.total_weight:.0e}, which is too extreme. Rescale them."
        )
    largest = np.where(first_pass.totals[0] > 0, np.maximum(np.abs(first_pass.lowest), np.abs(first_pass.highest)), 1)
    if columns := list(compress(labels, np.isinf(largest))):
        raise infinity_error(columns)
    extreme = (first_pass.lowest < first_pass.highest) & ((largest > _EXTREME) | (largest < 1 / _EXTREME))
    if columns := list(compress(labels, extreme)):
        raise ValueError(
            f"Column {listed(columns)} has values beyond 1e100 or all within 1e-100 of zero, whose squares do not "
            "fit in a float. Rescale it, or pass missing_values= if such a value is a code."
        )


def require_in_domain(first_pass: FirstPass, encoding: Encoding, scales: Scales) -> None:
    """Of a first pass in the user's units."""
    for j in np.flatnonzero(scales.is_outside(first_pass.lowest)):
        encoding.require_in_domain(first_pass.lowest[None], scales, int(first_pass.extreme_rows[0, j]))


def require_fittable(
    first_pass: FirstPass, labels: Sequence[object], sizes: Sequence[int], classes: ClassNames
) -> None:
    """With at least one of these numbers of components."""
    require_values(first_pass, labels)
    if columns := list(compress(labels, first_pass.totals[0] == 0)):
        raise ValueError(f"Column {listed(columns)} is never observed: all its values are missing. Leave it out.")
    _require_component_for_each(max(first_pass.n_classes, len(classes.names)), classes, max(sizes))
    n_components = min(size for size in sizes if size >= first_pass.n_classes)
    needed = max(n_components, 2)
    if len(first_pass.distinct) < needed:
        raise ValueError(
            f"The data has {len(first_pass.distinct)} distinct row(s) with something observed (n_samples="
            f"{first_pass.n_rows}), and n_components={n_components} needs at least {needed}. Use fewer components or "
            "more rows."
        )
    if (sides := first_pass.sample.marks.sides) is not None:
        exact = ~np.isnan(first_pass.sample.uncensored().cells)
        if columns := list(
            compress(labels, sides.any(axis=0) & ~exact.any(axis=0) & (first_pass.lowest == first_pass.highest))
        ):
            raise ValueError(f"Every value of column {listed(columns)} is past its limit. Check that, or leave it out.")
    if (constant := first_pass.lowest == first_pass.highest).all() and len(constant) and sides is None:
        raise ValueError("Every column is constant, so there is nothing to fit. Check the data and its columns.")
    if columns := list(compress(labels, constant)):
        raise ValueError(f"Column {listed(columns)} has one value and limits, so it has no variance. Leave it out.")


def find_constants(first_pass: FirstPass, encoding: Encoding) -> dict[int, float]:
    """The values of the numeric columns that have only one, by position in the table. A limit is no value."""
    constant = (first_pass.lowest == first_pass.highest) & np.isfinite(first_pass.lowest)
    if first_pass.sample.marks.sides is not None:
        constant &= ~first_pass.sample.marks.sides.any(axis=0)
    if not constant.any() or (constant.all() and not encoding.levels):
        return {}
    values = encoding.decode(np.where(constant, first_pass.lowest, np.nan)[None])[:, encoding.numeric]
    values = values if encoding.scales is None else np.where(encoding.scales.bent, as_recorded(values, 0.0), values)
    return dict(zip(encoding.numeric[constant].tolist(), values[0, constant].tolist(), strict=True))


def _require_component_for_each(n_classes: int, classes: ClassNames, most: int) -> None:
    if n_classes <= most:
        return
    cause, remedy = (
        f"The labels go up to {n_classes - 1}",
        "Number the components from 0, and use -1 where the component",
    )
    if classes.names:
        cause, remedy = f"Column {classes.column!r} names {n_classes} classes", "Leave a cell blank where the class"
    raise ValueError(f"{cause}, which needs n_components={n_classes} or more, not {most}. {remedy} is not known.")


def warn_if_never_together(first_pass: FirstPass, labels: Sequence[object]) -> None:
    pairs = np.argwhere(np.triu(~first_pass.together))
    if len(pairs):
        names = listed([(labels[j], labels[k]) for j, k in pairs], most=5)
        warn(
            f"These columns are never observed together: {names}. The data does not determine their covariance, "
            "which will reflect the start. Use a diagonal model such as 'VVI', or leave one of each pair out.",
            DataWarning,
        )


def find_floor(first_pass: FirstPass) -> Floor:
    """From the sample and the extremes alone, which are the same to the last bit for any chunking."""
    columns = zip(first_pass.sample.cells.T, first_pass.lowest, first_pass.highest, strict=True)
    spreads = np.array([_local_spread(*column) for column in columns])
    weights = first_pass.sample.weights if len(first_pass.sample.weights) else np.zeros(1)
    light_row = max(first_pass.lightest, 1e-4 * float(np.median(weights)))
    return Floor(FLOOR * np.maximum(spreads, 1e-20 / _EXTREME) ** 2, LEAST_SIZE * light_row, float(weights.mean()))


def _local_spread(values: Floats, lowest: float, highest: float) -> float:
    """About the standard deviation for one cluster, and not inflated by outliers or by gaps between clusters.

    It is the lower quartile of the widths of windows that each hold a twentieth of the distinct values.
    """
    distinct = np.unique(np.append(values[~np.isnan(values)], [lowest, highest]))
    window = max(1, len(distinct) // 20)
    widths = np.sort(distinct[window:] - distinct[:-window])
    return float(widths[len(widths) // 4] * len(distinct) / window / 3)
