"""What the survey says about whether a table can be fitted, and on what scale it lives."""

import warnings
from collections.abc import Sequence
from itertools import compress

import numpy as np

from distmmcem.arrays import Flags, Floats
from distmmcem.engine.rowwise import infinity_error
from distmmcem.engine.survey import Survey
from distmmcem.errors import DataWarning, listed
from distmmcem.model.mstep import FLOOR, Floor

_EXTREME = 1e100  # squares, and sums of many, must stay inside float64


def require_fittable(survey: Survey, labels: Sequence[object], sizes: Sequence[int]) -> None:
    """With at least one of these numbers of components."""

    def named(flags: Flags) -> list[object]:
        return list(compress(labels, flags))

    if not survey.totals[0].any():
        raise ValueError(
            "No row has both an observed value and a weight above zero. Check the mask (True means missing), "
            "missing_values and sample_weight."
        )
    if not 1e-150 < survey.totals[0].max() < 1e150:
        raise ValueError(
            f"The sample weights add up to about {survey.totals[0].max():.0e}, which is too extreme. Rescale them."
        )
    seen = survey.totals[0] > 0
    if columns := named(~seen):
        raise ValueError(f"Column {listed(columns)} is never observed: all its values are missing. Leave it out.")
    if columns := named(np.isinf(survey.lowest) | np.isinf(survey.highest)):
        raise infinity_error(columns)
    if survey.n_classes > max(sizes):
        raise ValueError(
            f"The labels go up to {survey.n_classes - 1}, which needs n_components={survey.n_classes} or more, not "
            f"{max(sizes)}. Number the components from 0, and use -1 where the component is not known."
        )
    n_components = min(size for size in sizes if size >= survey.n_classes)
    needed = max(n_components, 2)
    if len(survey.distinct) < needed:
        raise ValueError(
            f"The data has {len(survey.distinct)} distinct row(s) with something observed (n_samples="
            f"{survey.n_rows}), and n_components={n_components} needs at least {needed}. Use fewer components or "
            "more rows."
        )
    if columns := named(survey.lowest == survey.highest):
        raise ValueError(f"Column {listed(columns)} is constant, so it has no variance to fit. Leave it out.")
    largest = np.maximum(np.abs(survey.lowest), np.abs(survey.highest))
    if columns := named((largest > _EXTREME) | (largest < 1 / _EXTREME)):
        raise ValueError(
            f"Column {listed(columns)} has values beyond 1e100 or all within 1e-100 of zero, whose squares do not "
            "fit in a float. Rescale it, or pass missing_values= if such a value is a code."
        )


def warn_if_never_together(survey: Survey, labels: Sequence[object]) -> None:
    pairs = np.argwhere(np.triu(~survey.together))
    if len(pairs):
        names = listed([(labels[j], labels[k]) for j, k in pairs], most=5)
        warnings.warn(
            f"These columns are never observed together: {names}. The data does not determine their covariance, "
            "which will reflect the start. Use a diagonal model such as 'VVI', or leave one of each pair out.",
            DataWarning,
            stacklevel=2,
        )


def find_floor(survey: Survey) -> Floor:
    """From the sample and the extremes alone, which are the same to the last bit for any chunking."""
    columns = zip(survey.sample.cells.T, survey.lowest, survey.highest, strict=True)
    spreads = np.array([_local_spread(*column) for column in columns])
    light_row = max(
        survey.lightest, 1e-4 * float(np.median(survey.sample.weights)) if len(survey.sample.weights) else 0
    )
    return Floor(FLOOR * np.maximum(spreads, 1e-20 / _EXTREME) ** 2, 0.1 * light_row)


def _local_spread(values: Floats, lowest: float, highest: float) -> float:
    """About the standard deviation for one cluster, and not inflated by outliers or by gaps between clusters.

    It is the lower quartile of the widths of windows that each hold a twentieth of the distinct values.
    """
    distinct = np.unique(np.append(values[~np.isnan(values)], [lowest, highest]))
    window = max(1, len(distinct) // 20)
    widths = np.sort(distinct[window:] - distinct[:-window])
    return float(widths[len(widths) // 4] * len(distinct) / window / 3)
