"""The pictures of columns in an order: a curve for each cluster against their coordinate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.profile import hardly_observed
from distmmcem.report.charts import as_label, colour, with_unit
from distmmcem.report.cluster_charts import by_cluster, cluster_legend, with_share
from distmmcem.report.findings import supported
from distmmcem.report.order import Order

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.axes import Axes

_MOST_PANELS = 4
_TANGLED = 0.25  # a mean separation. Below it, the bands and lines of many columns hide one another
_MOST_APART = 12  # clusters
_MOST_POINTS = 150  # that a thick line can show. With more, means are drawn finer and missing shares are averaged


def most_telling(orders: Sequence[Order], profile: pd.DataFrame) -> list[Order]:
    """Those that get a panel."""
    separation = _separations(profile)
    return sorted(orders, key=lambda order: -separation.loc[order.columns].mean())[:_MOST_PANELS]


def rests_on_model(profile: pd.DataFrame) -> "pd.Series[bool]":
    """The rows of a profile whose means have hardly any values behind them."""
    return hardly_observed(profile) | ~profile.index.isin(supported(profile).index)


def height(profile: pd.DataFrame, order: Order) -> float:
    """For `draw_panels`, in inches."""
    return 0.7 + 1.1 * profile["cluster"].nunique() if _is_tangled(profile, order) else 4.2


def draw_panels(axes: "Axes", profile: pd.DataFrame, order: Order) -> "Axes":
    """As `draw_curves`, but tangled curves get a panel each, in place of these axes. Returns the first."""
    if not _is_tangled(profile, order) or (place := axes.get_subplotspec()) is None:
        draw_curves(axes, profile, order)
        return axes
    axes.remove()
    curves = _by_cluster(profile, order)
    panels = list(place.subgridspec(len(curves), 1).subplots(sharex=True, sharey=True, squeeze=False)[:, 0])
    for panel, (label, own) in zip(panels, curves.items(), strict=True):
        _draw_curve(panel, order, label, own)
        panel.set_title(f"cluster {with_share(label, own)}", loc="left", size="medium", pad=2)
        panel.spines[["top", "right"]].set_visible(False)
    panels[len(panels) // 2].set_ylabel(_quantity(order))
    _set_coordinate(panels[-1], order)
    first: Axes = panels[0]
    return first


def draw_curves(axes: "Axes", profile: pd.DataFrame, order: Order) -> None:
    """Each cluster's mean and a band of a standard deviation. Where it rests on the model it is dotted, with none."""
    for label, own in _by_cluster(profile, order).items():
        _draw_curve(axes, order, label, own)
    axes.set_ylabel(_quantity(order))
    _finish(axes, order)


def draw_missing_curves(axes: "Axes", profile: pd.DataFrame, order: Order) -> None:
    """The share that each cluster lacks."""
    starts = np.arange(0, len(order.columns), -(-len(order.columns) // _MOST_POINTS))
    counts = np.diff(starts, append=len(order.columns))
    x = order.coordinate.values[starts + counts // 2]
    for label, own in _by_cluster(profile, order).items():
        shares = np.add.reduceat(1 - own["observed"].to_numpy(), starts) / counts
        axes.plot(x, 100 * shares, color=colour(label), linewidth=1.2, label=with_share(label, own))
    axes.set(ylabel=f"{as_label(order.coordinate.variable)} missing (%)".strip(), ylim=(0, 1.05 * axes.get_ylim()[1]))
    _finish(axes, order)


def _is_tangled(profile: pd.DataFrame, order: Order) -> bool:
    is_crowded = len(order.columns) > _MOST_POINTS and 1 < profile["cluster"].nunique() <= _MOST_APART
    return is_crowded and _separations(profile).loc[order.columns].mean() < _TANGLED


def _separations(profile: pd.DataFrame) -> "pd.Series[float]":
    return profile["separation"].groupby(profile["column"].map(str)).first()


def _by_cluster(profile: pd.DataFrame, order: Order) -> dict[int, pd.DataFrame]:
    profile = profile.assign(weak=rests_on_model(profile)).set_axis(profile["column"].map(str))
    return {label: own.loc[order.columns] for label, own in by_cluster(profile).items()}


def _draw_curve(axes: "Axes", order: Order, label: int, own: pd.DataFrame) -> None:
    means, spreads, weak = (own[name].to_numpy() for name in ("mean", "spread", "weak"))
    x, firm, tint = order.coordinate.values, np.where(weak, np.nan, means), colour(label)
    axes.fill_between(x, firm - spreads, firm + spreads, color=tint, alpha=0.16, linewidth=0)
    width = 1.6 if len(x) <= _MOST_POINTS else 0.9
    axes.plot(x, firm, color=tint, linewidth=width, label=with_share(label, own))
    if weak.any():
        touched = np.convolve(weak, [1, 1, 1], "same") > 0
        axes.plot(x, np.where(touched, means, np.nan), ":", color=tint, linewidth=1.2)
    axes.margins(x=0)


def _quantity(order: Order) -> str:
    return with_unit(order.coordinate.variable, order.coordinate.variable_unit) or "mean"


def _finish(axes: "Axes", order: Order) -> None:
    _set_coordinate(axes, order)
    axes.spines[["top", "right"]].set_visible(False)
    cluster_legend(axes, columnspacing=0.7)


def _set_coordinate(axes: "Axes", order: Order) -> None:
    from matplotlib import dates

    coordinate = order.coordinate
    if coordinate.is_dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        axes.locator_params(axis="x", integer=bool((coordinate.values % 1 == 0).all()))
    ends = f"columns {as_label(order.columns[0])} to {as_label(order.columns[-1])}"
    axes.set_xlabel(ends if order.by_label else with_unit(coordinate.name, coordinate.unit))
    axes.margins(x=0)
