"""The pictures of columns in an order: a curve for each cluster against their coordinate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.profile import hardly_observed
from distmmcem.report.charts import as_label, colour
from distmmcem.report.cluster_charts import cluster_legend, with_share
from distmmcem.report.findings import supported
from distmmcem.report.order import Order

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.axes import Axes

_MOST_PANELS = 4
_MOST_POINTS = 150  # of a share that is missing. More are a blur, and are averaged


def most_telling(orders: Sequence[Order], profile: pd.DataFrame) -> list[Order]:
    """Those that get a panel."""
    separation = profile["separation"].groupby(profile["column"].map(str)).first()
    return sorted(orders, key=lambda order: -separation.loc[order.columns].mean())[:_MOST_PANELS]


def rests_on_model(profile: pd.DataFrame) -> "pd.Series[bool]":
    """The rows of a profile whose means have hardly any values behind them."""
    return hardly_observed(profile) | ~profile.index.isin(supported(profile).index)


def draw_curves(axes: "Axes", profile: pd.DataFrame, order: Order) -> None:
    """Each cluster's mean and a band of a standard deviation. Where it rests on the model it is dotted, with none."""
    x, profile = order.coordinate.values, profile.assign(weak=rests_on_model(profile))
    width = 1.6 if len(x) <= _MOST_POINTS else 0.8
    for label, own in _by_cluster(profile, order).items():
        means, spreads, weak = (own[name].to_numpy() for name in ("mean", "spread", "weak"))
        firm, tint = np.where(weak, np.nan, means), colour(label)
        axes.fill_between(x, firm - spreads, firm + spreads, color=tint, alpha=0.16, linewidth=0)
        axes.plot(x, firm, color=tint, linewidth=width, label=with_share(label, own["share"].iloc[0]))
        if weak.any():
            touched = np.convolve(weak, [1, 1, 1], "same") > 0
            axes.plot(x, np.where(touched, means, np.nan), ":", color=tint, linewidth=1.2)
    axes.set_ylabel(_with_unit(order.coordinate.variable, order.coordinate.variable_unit) or "mean")
    _finish(axes, order)


def draw_missing_curves(axes: "Axes", profile: pd.DataFrame, order: Order) -> None:
    """The share that each cluster lacks."""
    starts = np.arange(0, len(order.columns), -(-len(order.columns) // _MOST_POINTS))
    counts = np.diff(starts, append=len(order.columns))
    x = order.coordinate.values[starts + counts // 2]
    for label, own in _by_cluster(profile, order).items():
        shares = np.add.reduceat(1 - own["observed"].to_numpy(), starts) / counts
        axes.plot(x, 100 * shares, color=colour(label), linewidth=1.2, label=with_share(label, own["share"].iloc[0]))
    axes.set(ylabel=f"{as_label(order.coordinate.variable)} missing (%)".strip(), ylim=(0, None))
    _finish(axes, order)


def _by_cluster(profile: pd.DataFrame, order: Order) -> dict[int, pd.DataFrame]:
    profile = profile.set_axis(profile["column"].map(str))
    return {label: profile[profile["cluster"] == label].loc[order.columns] for label in profile["cluster"].unique()}


def _finish(axes: "Axes", order: Order) -> None:
    from matplotlib import dates

    coordinate = order.coordinate
    if coordinate.is_dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        axes.locator_params(axis="x", integer=bool((coordinate.values % 1 == 0).all()))
    axes.set_xlabel(_with_unit(coordinate.name, coordinate.unit))
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    cluster_legend(axes, handlelength=1.2, handletextpad=0.4, columnspacing=1)


def _with_unit(name: str, unit: str) -> str:
    return f"{as_label(name)} ({as_label(unit)})" if name and unit else as_label(name or unit)
