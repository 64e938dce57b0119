"""The pictures of clusters: their profiles, their map, and how they were joined."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.profile import hardly_observed
from distmmcem.common.arrays import Flags, Floats, Integers, Json
from distmmcem.report.charts import as_label, colour, limits_of
from distmmcem.report.stretches import Naming

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.axes import Axes


def profile_height(n_columns: int, n_clusters: int) -> float:
    """In inches."""
    return min(1.3 + n_columns * (0.18 + 0.06 * n_clusters), 14.0)


def draw_profiles(axes: "Axes", profile: pd.DataFrame) -> None:
    """A band for each column, with each cluster's mean and a standard deviation to either side.

    A mean that hardly rests on values is hollow, and has no bar.
    """
    columns, clusters = list(dict.fromkeys(profile["column"])), list(dict.fromkeys(profile["cluster"]))
    profile = profile.assign(hollow=hardly_observed(profile))
    for place, label in enumerate(clusters):
        own = profile[profile["cluster"] == label]
        heights = np.arange(len(own)) + 0.8 * ((place + 0.5) / len(clusters) - 0.5)
        means, spreads, hollow = (own[name].to_numpy() for name in ("scaled_mean", "scaled_spread", "hollow"))
        bars = heights[~hollow], (means - spreads)[~hollow], (means + spreads)[~hollow]
        axes.hlines(*bars, colour(label), linewidth=2, alpha=0.35)
        name = with_share(label, own["share"].iloc[0])
        axes.plot(means[~hollow], heights[~hollow], "o", color=colour(label), markersize=5, label=name)
        if hollow.any():
            axes.plot(means[hollow], heights[hollow], "o", color=colour(label), markersize=5, markerfacecolor="none")
    for row in range(0, len(columns), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
    axes.axvline(0, color="#888888", linewidth=0.8, zorder=1)
    low, high = axes.get_xlim()  # a wide bar should not squeeze the means
    means = profile["scaled_mean"].to_numpy()
    axes.set_xlim(max(low, np.nanmin(means) - 1.5), min(high, np.nanmax(means) + 1.5))
    axes.set_yticks(range(len(columns)), list(map(as_label, columns)))
    axes.set(ylim=(len(columns) - 0.5, -0.5), xlabel="standard deviations from the overall mean")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "left", "right"]].set_visible(False)
    cluster_legend(axes, 5, handletextpad=0, columnspacing=0.6)


def with_share(label: int, share: float) -> str:
    return f"{'noise' if label < 0 else label} ({share:.0%})".replace("(0%)", "(<1%)")


def cluster_legend(axes: "Axes", n_across: int, **spacing: float) -> None:
    options: Json = {"frameon": False, "borderaxespad": 0, **spacing}
    axes.legend(title="cluster (share of rows)", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=n_across, **options)


def draw_map(
    axes: "Axes",
    places: Floats,
    labels: Integers,
    hollow: Flags,
    filled: Floats,
    names: Sequence[str],
    naming: Naming | None = None,
) -> None:
    """The rows at their `places`. An axis is named for the columns of `filled` that go with it most."""
    from matplotlib.colors import to_rgba_array

    naming = naming or Naming()
    if places.shape[1] == 1:
        present = np.unique(labels)
        parts = [filled[labels == label, 0] for label in present]
        axes.hist(parts, 40, range=limits_of(filled[:, 0]), stacked=True, color=list(map(colour, present)))
        axes.set(xlabel=as_label(naming.name(names[0])), ylabel="rows")
        return
    edges, size = to_rgba_array(list(map(colour, labels)), 0.55), float(np.clip(12_000 / len(places), 5, 22))
    faces = np.where(hollow[:, None], 0.0, edges)  # an `alpha` for the whole would turn "none" into black
    axes.scatter(places[:, 0], places[:, 1], size, facecolors=faces, edgecolors=edges.tolist(), linewidths=0.6)
    for label in np.unique(labels[labels >= 0]):
        box = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": colour(label), "linewidth": 2}
        x, y = np.median(places[labels == label], axis=0)
        axes.annotate(str(label), (x, y), ha="center", va="center", weight="bold", bbox=box)
    axes.set(xlim=limits_of(places[:, 0]), ylim=limits_of(places[:, 1]))
    across, upward = (_axis_name(place, filled, names, naming) for place in places.T)
    axes.set(xlabel=across, ylabel=upward)
    axes.spines[["top", "right"]].set_visible(False)


def _axis_name(place: Floats, filled: Floats, names: Sequence[str], naming: Naming) -> str:
    deviations = filled - filled.mean(axis=0)
    links = pd.Series(place @ deviations / np.maximum(np.linalg.norm(deviations, axis=0), 1e-300), list(names))
    found = [
        (each, word)
        for word, sign in (("higher", 1), ("lower", -1))
        for each in naming.highest(sign * links, 2, 0.5 * links.abs().max())
    ]
    parts = [
        f"{word} {f'{each.preposition} ' * (each.preposition != 'in')}"
        + (as_label(each.name, 45) if naming.are_ordered(each.columns[:1]).all() else as_label(each.name))
        for each, word in sorted(found, key=lambda pair: -pair[0].score)[:2]
    ]
    return (", " if len("".join(parts)) < 55 else ",\n").join(parts) + " \u2192"


def draw_overlaps(axes: "Axes", curve: pd.DataFrame, n_clusters: int) -> None:
    """A bar for each step of the merge, dark where it is taken."""
    steps = curve.iloc[:-1]
    colours = [colour(0) if count > n_clusters else "#c8c8c8" for count in steps["n_clusters"]]
    axes.bar(range(len(steps)), steps["overlap"], color=colours, width=0.7)
    axes.stairs(steps["limit"], np.arange(len(curve)) - 0.5, baseline=None, color="black", linestyle="--", zorder=3)
    every = 1 + len(steps) // 12
    axes.set_xticks(
        range(0, len(steps), every), [f"{count}\u2192{count - 1}" for count in steps["n_clusters"][::every]]
    )
    axes.set(xlabel="clusters", ylabel="overlap", xlim=(-0.8, max(len(steps), 4) - 0.2))
    axes.spines[["top", "right"]].set_visible(False)
