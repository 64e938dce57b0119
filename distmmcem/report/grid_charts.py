"""The picture of results on the rows' own grid."""

from typing import TYPE_CHECKING

import numpy as np

from distmmcem.analysis.clusters.maps import Map
from distmmcem.common.arrays import Integers, Json
from distmmcem.io.table.table import Coordinate
from distmmcem.report.charts import as_label, colour, with_unit

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.axes import Axes

_LEAST_P = 1e-6


def draw_grid(axes: "Axes", found: Map, labels: Integers) -> None:
    """`labels` are those of all clusters. A place with nothing observed stays blank."""
    from matplotlib.colors import ListedColormap, LogNorm
    from matplotlib.patches import Patch

    values, style = found.values, dict[str, object](cmap="viridis", vmin=1 / max(len(labels), 2), vmax=1)
    if found.what == "label":
        every = range(-1, int(labels.max()) + 1)
        style = {"cmap": ListedColormap(list(map(colour, every))), "vmin": -1.5, "vmax": every[-1] + 0.5}
    elif found.what == "outlier_pvalue":
        values, style = np.maximum(values, _LEAST_P), {"cmap": "magma", "norm": LogNorm(_LEAST_P, 1)}
    options: Json = {"shading": "nearest", "rasterized": True, **style}
    mesh = axes.pcolormesh(_places(found.across), _places(found.down), np.ma.masked_invalid(values), **options)
    if found.what == "label":
        keys = [Patch(color=colour(label), label="noise" if label < 0 else str(label)) for label in labels]
        place: Json = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(keys) // 16}
        axes.legend(handles=keys, title="cluster", frameon=False, **place)
    else:
        name = "chance that the label is right" if found.what == "certainty" else "outlier p-value"
        axes.figure.colorbar(mesh, ax=axes, label=name)
    axes.set(xlabel=with_unit(found.across.name, found.across.unit), ylabel=with_unit(found.down.name, found.down.unit))
    firsts = (
        np.datetime_as_string(each.values[0], "auto") if each.is_dated else each.values[0] for each in found.others
    )
    axes.set_title(
        ", ".join(as_label(f"{each.name} = {first}", 40) for each, first in zip(found.others, firsts, strict=True))
    )
    if found.down.unit == found.across.unit and 0.25 < values.shape[0] / values.shape[1] < 4:
        axes.set_box_aspect(values.shape[0] / values.shape[1])


def _places(axis: Coordinate) -> np.ndarray:
    """Longitudes that wrap around, and other coordinates that turn back, are drawn by position."""
    steps = np.sign(np.diff(axis.values).astype(np.float64))
    return axis.values if abs(steps.sum()) == len(steps) else np.arange(len(axis.values))
