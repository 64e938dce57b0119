"""The study's tables and box plots."""

from pathlib import Path

import claims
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
    if len(chosen := results[results["study"] != "known"]):
        _sizes(chosen).savefig(folder / "sizes.png", dpi=80)

    parts = []
    for study, mine in _panels(results):
        parts += [
            f"## {TITLES[study]}: {mine['replicate'].nunique():,} replicates",
            _markdown(claims.HEADER, claims.verdicts(study, mine)),
            _markdown(["", *METHODS], _summary(study, mine)[METHODS].reset_index().to_numpy().tolist()),
        ]
    return "\n\n".join(parts)


def _summary(study: str, results: pd.DataFrame) -> pd.DataFrame:
    complete = results.loc[results["method"] == "complete", ["setting", "replicate", "kl"]]
    results = results.merge(complete, on=["setting", "replicate"], suffixes=("", "_complete"))  # the same data sets
    medians = results.groupby(["setting", "method"])[["kl", "kl_complete", "ari", "true_ari"]].median()
    kl, kl_complete, ari, true_ari = (medians[measure].unstack() for measure in medians)
    if study == "diabetes":
        rows = {f"median ARI, holes in {setting}": ari.loc[setting] for setting in designs.DIABETES}
    else:
        rows = {
            "median ARI, mean over settings": ari.mean(),
            "below the true parameters', at worst": (true_ari - ari).max(),
            "median KL, mean over settings": kl.mean(),
            "times the complete data's": (kl / kl_complete).mean(),
        }
    if study != "known":
        rows["share with G = 3"] = (results["G"] == 3).groupby(results["method"]).mean()
        rows["mean G"] = results.groupby("method")["G"].mean()
    rows["share degenerate"] = results.groupby("method")["degenerate"].mean()
    replicates = results.groupby("method")["replicate"].nunique().map("{:,}".format)
    return pd.DataFrame({"replicates": replicates} | {name: row.map("{:.3f}".format) for name, row in rows.items()}).T


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rows])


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
