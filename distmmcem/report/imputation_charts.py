"""A column's observed values beside those that were drawn for its holes."""

from typing import TYPE_CHECKING

import numpy as np

from distmmcem.common.arrays import Floats, Levels
from distmmcem.report.charts import as_label, colour

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.axes import Axes

_MOST_LEVELS, _MOST_BINS, _TAIL = 12, 30, 0.005


def draw_numbers(axes: "Axes", observed: Floats, drawn: Floats, step: float) -> None:
    """`drawn` is (copies, holes). The end bins take the far tails too, and all have equally many steps."""
    everything = np.append(observed, drawn)
    low, high = np.quantile(everything, [_TAIL, 1 - _TAIL], method="nearest")
    width = ((high - low) or 1.0) / np.clip(np.sqrt(drawn.shape[1]), 10, _MOST_BINS)
    width = step * np.ceil(width / step) if step else width
    edges = low - step / 2 + width * np.arange((high - low + step / 2) // width + 2)

    def shares(values: Floats) -> Floats:
        return np.asarray(np.histogram(values.clip(low, high), edges)[0] / max(len(values), 1))

    axes.stairs(shares(observed), edges, fill=True, color=colour(0), alpha=0.35, label="observed")
    for number, copy in enumerate(drawn):
        axes.stairs(shares(copy), edges, color=colour(4), linewidth=0.8, alpha=0.7, label="drawn" * (number == 0))


def draw_levels(axes: "Axes", observed: Floats, drawn: Floats, levels: Levels) -> None:
    """Of many levels, the commonest."""
    shares = np.array(
        [np.bincount(each.astype(int), minlength=len(levels)) / max(len(each), 1) for each in (observed, *drawn)]
    )
    shown = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[:_MOST_LEVELS])
    places, names = np.arange(len(shown)), [as_label(levels[k], 12) for k in shown]
    axes.bar(places, shares[0, shown], color=colour(0), alpha=0.35, label="observed")
    for number, copy in enumerate(shares[1:, shown]):
        axes.hlines(copy, places - 0.4, places + 0.4, colour(4), linewidth=0.8, label="drawn" * (number == 0))
    slanted = sum(map(len, names)) > 24
    axes.set_xticks(places, names, rotation=40 * slanted, ha="right" if slanted else "center", rotation_mode="anchor")
