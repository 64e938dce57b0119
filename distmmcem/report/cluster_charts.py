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

_FOLLOWS = 0.75  # a correlation of ranks. Below it, a cluster's place on the axis says little of its values


def profile_height(n_columns: int, n_clusters: int) -> float:
    """In inches."""
    return min(1.3 + n_columns * (0.18 + 0.06 * n_clusters), 14.0)


def draw_profiles(axes: "Axes", profile: pd.DataFrame, raw: bool = False, lines: bool = False) -> None:
    """Each cluster's mean in each column. Its bar is a 95% interval if there are standard errors, or else a deviation.

    The columns run down the side, or with `lines` along the bottom. A mean that hardly rests on values is hollow.
    """
    n_clusters, has_errors = profile["cluster"].nunique(), "mean_standard_error" in profile
    means, spreads = (profile[name if raw else f"scaled_{name}"] for name in ("mean", "spread"))
    reach = spreads * (1.96 * profile["mean_standard_error"] / profile["spread"] if has_errors else 1)
    profile = profile.assign(hollow=hardly_observed(profile), at=means, reach=reach)
    for k, (label, own) in enumerate(by_cluster(profile).items()):
        places = np.arange(len(own)) + (0.25 if lines else 0.8) * ((k + 0.5) / n_clusters - 0.5)
        at, far, hollow = (own[name].to_numpy() for name in ("at", "reach", "hollow"))
        firm, tint, turn = np.where(hollow, np.nan, at), colour(label), slice(None, None, 1 if lines else -1)
        bars = places[~hollow], (at - far)[~hollow], (at + far)[~hollow]
        (axes.vlines if lines else axes.hlines)(*bars, tint, linewidth=2, alpha=0.7 if has_errors else 0.35)
        marker = "osD^vPX"[k % 7] + "-" if lines else "o"  # a journal may print in grey
        axes.plot(*(places, firm)[turn], marker, color=tint, markersize=5, label=with_share(label, own))
        if hollow.any():
            axes.plot(*(places[hollow], at[hollow])[turn], "o", color=tint, markersize=5, markerfacecolor="none")
    titles = list(map(as_label, profile["column"].iloc[::n_clusters]))
    unit = "mean" if raw else "standard deviations from the mean"
    if not raw:
        (axes.axhline if lines else axes.axvline)(0, color="#888888", linewidth=0.8, zorder=1)
    if lines:
        slant: Json = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(titles)), titles, **slant if sum(map(len, titles)) > 45 else {})
        axes.set(xlim=(-0.5, len(titles) - 0.5), ylabel=unit)
    else:
        for row in range(0, len(titles), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
        if not raw:  # a wide bar should not squeeze the means
            low, high = axes.get_xlim()
            axes.set_xlim(max(low, means.min() - 1.5), min(high, means.max() + 1.5))
        axes.set_yticks(range(len(titles)), titles)
        axes.set(ylim=(len(titles) - 0.5, -0.5), xlabel=unit)
        axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", *["left"] * (not lines)]].set_visible(False)
    cluster_legend(axes, columnspacing=0.8)


def by_cluster(profile: pd.DataFrame) -> dict[int, pd.DataFrame]:
    return {label: profile[profile["cluster"] == label] for label in profile["cluster"].unique()}


def with_share(label: int, own: pd.DataFrame) -> str:
    """A cluster's number, or its `name` if its rows of the profile have one."""
    name = "noise" if label < 0 else as_label(own["name"].iloc[0]) if "name" in own else label
    return f"{name} ({own['share'].iloc[0]:.0%})".replace("(0%)", "(<1%)")


def cluster_legend(axes: "Axes", **spacing: float) -> None:
    """Above the axes, in as many columns as they have room for."""
    taken = 0.5 + 0.075 * max(len(each.get_text()) for each in axes.get_yticklabels())
    each = 0.4 + 0.08 * max(map(len, axes.get_legend_handles_labels()[1]))
    n_across = max(int((axes.figure.bbox.width / axes.figure.dpi - taken) / each), 1)
    options: Json = {"frameon": False, "borderaxespad": 0, "handlelength": 1, "handletextpad": 0.3, **spacing}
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
    """The rows at their `places`. An axis is named for the columns of `filled` that it follows, if there are any."""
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
    across, upward = (_axis_name(place, labels, filled, names, naming) for place in places.T)
    axes.set(xlabel=across or "first direction", ylabel=upward or "second direction")
    axes.spines[["top", "right"]].set_visible(False)


def _axis_name(place: Floats, labels: Integers, filled: Floats, names: Sequence[str], naming: Naming) -> str:
    """It must hold for the rows, and for the clusters' middles, whose numbers a reader compares."""
    rows = pd.DataFrame(np.column_stack([place, filled]))
    of_rows, of_clusters = (_links(each.rank().to_numpy()) for each in (rows, rows.groupby(labels).median()))
    holds = (np.sign(of_rows) * of_clusters >= _FOLLOWS) | (len(set(labels)) == 1)
    links = pd.Series(of_rows * holds, list(names))
    found = [
        (each, word)
        for word, sign in (("higher", 1), ("lower", -1))
        for each in naming.highest(sign * links, 2, _FOLLOWS)
    ]
    parts = [
        f"{word} {f'{each.preposition} ' * (each.preposition != 'in')}"
        + (as_label(each.name, 45) if naming.are_ordered(each.columns[:1]).all() else as_label(each.name))
        for each, word in sorted(found, key=lambda pair: -pair[0].score)[:2]
    ]
    return (", " if len("".join(parts)) < 40 else ",\n").join(parts) + " \u2192" * bool(parts)


def _links(table: Floats) -> Floats:
    """The correlations of the first column with the others."""
    deviations = table - table.mean(axis=0)
    units = deviations / np.maximum(np.linalg.norm(deviations, axis=0), 1e-300)
    return np.asarray(units[:, 0] @ units[:, 1:])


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
