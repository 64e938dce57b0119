"""The study's tables and box plots."""

from pathlib import Path

import designs
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from methods import METHODS

TITLES = {"known": "Model known", "G": "G by BIC", "both": "G and model by BIC", "diabetes": "Diabetes"}
COLOURS = dict(zip(METHODS, colormaps["Set2"].colors, strict=False))
LABELS = {"kl": "Kullback-Leibler divergence", "ari": "adjusted Rand index"}


def write_report(results: pd.DataFrame, folder: Path) -> str:
    """Saves the figures, and returns the tables as Markdown."""
    synthetic, diabetes = (results[(results["study"] == "diabetes") == wanted] for wanted in (False, True))
    if len(synthetic):
        for measure in LABELS:
            _box_plots(synthetic, measure, designs.SYNTHETIC, (14, 3.2)).savefig(folder / f"{measure}.png", dpi=80)
    if len(diabetes):
        _box_plots(diabetes, "ari", list(designs.DIABETES), (9, 4)).savefig(folder / "diabetes.png", dpi=80)
    if len(chosen := results[(results["study"] != "known") & (results["method"] != "truth")]):
        _sizes(chosen).savefig(folder / "sizes.png", dpi=80)

    medians = results.groupby(["study", "setting", "method"])[["kl", "ari"]].median()
    parts = []
    for study in [study for study in TITLES if study in medians.index]:
        mine, kl, ari = results[results["study"] == study], *(medians.loc[study][each].unstack() for each in LABELS)
        rows = {"median ARI, mean over settings": ari.mean()}
        if study != "diabetes":
            rows["ARI below the true parameters', worst setting"] = ari.rsub(ari["truth"], axis=0).max()
            rows["median KL, mean over settings"] = kl.mean()
            rows["median KL / complete data's, mean over settings"] = kl.div(kl["complete"], axis=0).mean()
            rows["the same, median over settings"] = kl.div(kl["complete"], axis=0).median()
        if study != "known":
            rows["share with G = 3"] = (mine["G"] == 3).groupby(mine["method"]).mean()
            rows["mean G"] = mine.groupby("method")["G"].mean()
        rows["share degenerate"] = mine.groupby("method")["degenerate"].mean()
        parts += [f"{TITLES[study]}: {mine['replicate'].nunique()} replicates", _markdown(pd.DataFrame(rows).T)]
        if study == "known":
            parts += ["Median KL", _markdown(kl), "Median ARI", _markdown(ari, ["truth", *METHODS])]
        if study == "diabetes":
            parts += ["Median ARI", _markdown(ari)]
    return "\n\n".join(parts)


def _markdown(table: pd.DataFrame, columns: list[str] = METHODS) -> str:
    lines = [["", *columns], ["---"] * (1 + len(columns))]
    lines += [[name, *(f"{row[column]:.3f}" for column in columns)] for name, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _panels(results: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return [(study, results[results["study"] == study]) for study in TITLES if (results["study"] == study).any()]


def _box_plots(results: pd.DataFrame, measure: str, settings: list[str], size: tuple[float, float]) -> Figure:
    panels = _panels(results)
    figure = Figure((size[0], size[1] * len(panels)), layout="constrained")
    for axes, (study, mine) in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
        values = mine.groupby(["method", "setting"])[measure].apply(list)
        for place, method in enumerate(METHODS):
            axes.boxplot(
                [values[method, setting] for setting in settings],
                positions=[index + (place - 3) / 8.5 for index in range(len(settings))],
                widths=0.1,
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": COLOURS[method], "linewidth": 0.5},
                medianprops={"color": "black"},
                whiskerprops={"linewidth": 0.5},
                flierprops={"marker": ".", "markersize": 2},
            )
        axes.set_xticks(range(len(settings)), settings)
        axes.set(ylabel=LABELS[measure], yscale="log" if measure == "kl" else "linear")
        axes.set_title(f"{TITLES[study]}, {mine['replicate'].nunique()} replicates")
    handles = [Patch(facecolor=COLOURS[method], label=method) for method in METHODS]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(METHODS), frameon=False)
    return figure


def _sizes(results: pd.DataFrame) -> Figure:
    panels = _panels(results)
    figure = Figure((4.7 * len(panels), 3.4), layout="constrained")
    for axes, (study, mine) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        shares = pd.crosstab(mine["G"], mine["method"], normalize="columns")[METHODS]
        shares.plot.bar(ax=axes, color=COLOURS, width=0.85, rot=0, legend=False)
        axes.set(title=TITLES[study], xlabel="chosen G", ylabel="share of data sets")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS), frameon=False)
    return figure
