"""The pictures, drawn on given axes from small arrays."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.indices import like_the_best
from distmmcem.common.arrays import Flags, Floats, Integers, Json
from distmmcem.errors import counted, printable
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scales

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_PALETTE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#d55e00",
    "#56b4e9",
    "#7b52ab",
    "#8c6d31",
    "#666666",
    "#b5b500",
)
_MOST_CELLS = 300  # across the chart of patterns. More are thinner than a pixel


def colour(component: int) -> str:
    return "#bbbbbb" if component < 0 else _PALETTE[component % len(_PALETTE)]


def as_label(name: object, most: int = 28) -> str:
    """Short, and with no formula in it."""
    text = printable(str(name))
    return (text if len(text) <= most else text[: most - 1] + "\u2026").replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return f"{as_label(name)} ({as_label(unit)})" if name and unit else as_label(name or unit)


def draw_criterion(axes: "Axes", table: pd.DataFrame, criterion: str, gaussian: bool) -> None:
    """A line for each covariance model. It leaves out unsound fits, and other missingness or factors.

    Latent classes, which are not `gaussian`, have one line and no model to name.
    """
    table = like_the_best(table)
    sound = table[~table["status"].str.startswith(("degenerate", "spurious", "failed", "left out"))]
    for index, (name, rows) in enumerate(sound.sort_values("n_components").groupby("covariance_type")):
        style = "osD^vPX"[index % 7] + ("-" if index < 7 else "--")
        axes.plot(
            rows["n_components"], rows[criterion], style, color=colour(index), linewidth=1, markersize=4, label=name
        )
    if len(sound):
        best = sound.iloc[0]
        axes.plot(best["n_components"], best[criterion], "o", markersize=13, markerfacecolor="none", color="black")
        top = sound[criterion].quantile(0.75)
        if sound[criterion].max() - top > 2 * (spread := top - best[criterion]) > 0:  # far ones would flatten the rest
            axes.set_ylim(best[criterion] - 0.08 * spread, top + 0.3 * spread)
        model = f"{best['covariance_type']} with " * gaussian
        axes.set_title(f"Best: {model}{counted(best['n_components'], 'component')}")
        if gaussian:
            axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes.set(xlabel="components", ylabel=f"{criterion.upper()} (lower is better)")
    axes.locator_params(axis="x", integer=True)


def draw_convergence(axes: "Axes", history: Floats, kept: float, name: str) -> None:
    axes.plot(np.arange(1, len(history) + 1), history, marker=".", color=colour(0))
    axes.plot(
        1 + np.abs(history - kept).argmin(),
        kept,
        "o",
        markersize=11,
        markerfacecolor="none",
        color="black",
        label="kept",
    )
    axes.set(xlabel="iteration", ylabel=name)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    axes.legend(frameon=False)


def draw_patterns(axes: "Axes", names: Sequence[str], missing_shares: Floats, patterns: Flags, shares: Floats) -> None:
    """A row for each common pattern, dark where it lacks a column. Many columns are averaged in groups."""
    edges = np.append(np.arange(0, len(names), 1 + len(names) // _MOST_CELLS), len(names))
    lacking = np.add.reduceat(patterns.astype(float), edges[:-1], axis=1) / np.diff(edges)
    style: Json = {"edgecolors": "white", "linewidth": len(names) < 60, "vmin": -0.15, "vmax": 1.25}
    axes.pcolormesh(edges, np.arange(len(shares) + 1), lacking, cmap="Blues", **style)
    named = range(0, len(names), 1 if len(names) <= 40 else 1 + len(names) // 15)
    labels = [f"{as_label(names[j])} ({missing_shares[j]:.0%})" for j in named]
    slant: Json = {"rotation": 40} if len(named) <= 20 else {"rotation": 90, "va": "center", "size": "x-small"}
    axes.set_xticks(np.add(named, 0.5), labels, ha="right", rotation_mode="anchor", **slant)
    axes.set_yticks(np.arange(len(shares)) + 0.5, [f"{share:.1%}" for share in shares])
    axes.set(ylabel="share of rows", ylim=(len(shares), 0), title="Commonest patterns (dark is missing)")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def draw_uncertainty(axes: "Axes", posteriors: Floats, incomplete: Flags) -> None:
    uncertainty = 1 - posteriors.max(axis=1)
    edges = np.linspace(0, max(1 - 1 / posteriors.shape[1], 0.5), 26)
    for index, (label, rows) in enumerate([("complete rows", ~incomplete), ("rows with holes", incomplete)]):
        if rows.any():
            shares = np.histogram(uncertainty[rows].clip(0, edges[-1]), edges)[0] / rows.sum()
            axes.stairs(shares, edges, fill=True, alpha=0.55, color=colour(index), label=label)
    axes.set(xlabel="uncertainty: 1 - largest posterior", ylabel="share of rows", yscale="log")
    axes.legend(frameon=False)


def draw_pairs(
    grid: np.ndarray,
    names: Sequence[str],
    filled: Floats,
    imputed: Flags,
    labels: Integers,
    parameters: Parameters,
    scales: Scales,
) -> None:
    """Rows by component, hollow where a coordinate is imputed, with each component's 95% ellipse.

    The rows and the parameters are on the `scales`. They are drawn in the user's units, on axes that have those scales.
    """
    colours = np.array([colour(label) for label in labels])
    size = float(np.clip(4000 / max(len(filled), 1), 3, 14))
    circle = np.sqrt(-2 * np.log(0.05)) * np.stack([np.cos(turn := np.linspace(0, 2 * np.pi, 100)), np.sin(turn)])
    ends = np.array([limits_of(column) for column in filled.T]).T
    values, limits, columns = scales.backward(filled), scales.backward(ends).T, [Scales.of([each]) for each in scales]
    for (row, column), axes in np.ndenumerate(grid):
        pair = [column, row]
        _set_scale(axes.xaxis, axes.set_xscale, columns[column], ends[:, column])
        if row == column:
            _draw_margin(axes, filled[~imputed[:, row], row], ends[:, row], parameters, row, columns[row])
        else:
            _set_scale(axes.yaxis, axes.set_yscale, columns[row], ends[:, row])
            hollow = imputed[:, pair].any(axis=1)
            axes.scatter(*values[~hollow][:, pair].T, s=size, c=colours[~hollow], alpha=0.55, linewidths=0)
            axes.scatter(
                *values[hollow][:, pair].T,
                s=1.6 * size,
                facecolors="none",
                edgecolors=colours[hollow],
                linewidths=0.6,
                marker="D",
            )
            for g, (mean, covariance) in enumerate(zip(parameters.means, parameters.covariances, strict=True)):
                outline = mean[pair, None] + np.linalg.cholesky(covariance[np.ix_(pair, pair)]) @ circle
                axes.plot(*scales.only(pair).backward(outline.T).T, color=colour(g), linewidth=1.2)
            axes.set_ylim(*limits[row])
        axes.set_xlim(*limits[column])
        axes.set(
            xlabel=as_label(names[column]) if row == len(grid) - 1 else "",
            ylabel=as_label(names[row]) if column == 0 else "",
        )
        axes.tick_params(labelbottom=row == len(grid) - 1, labelleft=column == 0 and row > 0, labelsize="small")

    keys = [
        grid[0, 0].plot([], [], "o", color=colour(g), label=str(g))[0]
        for g in range(min(len(parameters.weights), len(_PALETTE)))
    ]
    if labels.min() < 0:
        keys += grid[0, 0].plot([], [], "o", color=colour(-1), label="noise")
    keys += grid[0, 0].plot([], [], "D", color="gray", markerfacecolor="none", label="imputed")
    grid[0, 0].figure.legend(
        handles=keys,
        loc="outside upper center",
        ncols=min(len(keys), 2 * len(grid) + 1),
        title="component",
        frameon=False,
        handletextpad=0,
        columnspacing=1,
    )


def _set_scale(axis: "Axis", set_scale: Callable[..., None], scale: Scales, ends: Floats) -> None:
    def forward(values: Floats) -> Floats:
        return scale.of_limits(np.asarray(values, np.float64)[..., None])[..., 0].clip(-1e6, 1e6)

    def backward(scaled: Floats) -> Floats:
        return scale.backward(np.asarray(scaled, np.float64)[..., None])[..., 0]

    if scale.bent.any():
        set_scale("function", functions=(forward, backward))
        places = backward(np.linspace(ends[0], ends[1], 7)[1::2])
        ticks = list(dict.fromkeys(float(f"{value:.1g}") for value in places))
        ticks = ticks if len(ticks) == 3 else [float(f"{value:.3g}") for value in places]
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])


def _draw_margin(axes: "Axes", observed: Floats, ends: Floats, parameters: Parameters, j: int, scale: Scales) -> None:
    if len(observed):
        heights, edges = np.histogram(observed, bins=30, range=(ends[0], ends[1]), density=True)
        axes.stairs(heights, scale.backward(edges[:, None])[:, 0], fill=True, color="#dddddd")
    x = np.linspace(ends[0], ends[1], 200)
    for g, weight in enumerate(parameters.weights):
        mean, variance = parameters.means[g, j], parameters.covariances[g, j, j]
        density = weight * np.exp(-0.5 * (x - mean) ** 2 / variance) / np.sqrt(2 * np.pi * variance)
        axes.plot(scale.backward(x[:, None])[:, 0], density, color=colour(g))
    axes.set_yticks([])


def limits_of(values: Floats) -> tuple[float, float]:
    """All the values, unless a few far ones would squeeze the rest into a corner."""
    low, high = np.quantile(values, [0.005, 0.995])
    low, high = max(values.min(), 2 * low - high), min(values.max(), 2 * high - low)
    margin = 0.08 * (high - low) or 1.0
    return low - margin, high + margin
