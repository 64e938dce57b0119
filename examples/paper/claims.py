"""The paper's claims, each as a number for every data set, with a verdict from the 95% interval of their mean.

The questions in italics are not the paper's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import designs
import numpy as np
import pandas as pd
from scipy import stats

LEAST_KL = 1e-3  # The divergence is an estimate, whose own error is about this.


@dataclass(frozen=True)
class Claim:
    """It says that the mean of `values` is above zero or, if there is a `margin`, that it is that near to zero."""

    words: str
    measure: str
    values: pd.Series
    margin: float | None = None

    def interval(self, values: pd.Series) -> tuple[float, float]:
        half = stats.t.ppf(0.975, len(values) - 1) * values.sem()
        return values.mean() - half, values.mean() + half

    def verdict(self, values: pd.Series) -> str:
        low, high = self.interval(values)
        least, most = (0, np.inf) if self.margin is None else (-self.margin, self.margin)
        if least < low and high < most:
            return "held"
        return "contradicted" if high < least or low > most else "undecided"

    def cells(self) -> list[str]:
        values = self.values.dropna()
        low, high = self.interval(values)
        verdicts = values.groupby("setting").agg(self.verdict)
        by_setting = f"{(verdicts == 'held').sum()} of {len(verdicts)}"
        if len(against := verdicts.index[verdicts == "contradicted"]):
            by_setting += f"; contradicted in {', '.join(against)}"
        measure = self.measure + ("" if self.margin is None else f", within {self.margin}")
        estimate = f"{values.mean():.3f} ({low:.3f} to {high:.3f})"
        return [self.words, measure, f"{len(values):,}", estimate, f"**{self.verdict(values)}**", by_setting]


class Study:
    """Each measure of one study, with a row for each data set and a column for each method."""

    def __init__(self, results: pd.DataFrame) -> None:
        wide = results.pivot(index=["setting", "replicate"], columns="method", values=["kl", "ari", "G", "bic"])
        self.ari, self.size, self.bic = wide["ari"], wide["G"], wide["bic"]
        self.log_kl = np.log(wide["kl"].clip(lower=LEAST_KL))

    def denser(self, words: str, one: str, other: str, margin: float | None = None) -> Claim:
        return Claim(words, f"log KL, {other} - {one}", self.log_kl[other] - self.log_kl[one], margin)

    def clusters(self, words: str, one: str, other: str, settings: str = "", margin: float | None = None) -> Claim:
        return Claim(words, f"ARI, {one} - {other}", _within(self.ari[one] - self.ari[other], settings), margin)


def _within(values: pd.Series, settings: str) -> pd.Series:
    """Those of the settings that match a regular expression."""
    return values[values.index.get_level_values("setting").str.contains(settings)]


def _our_default(study: Study) -> Claim:
    return study.denser("*Our default is as good as the paper's settings*", "default", "MMCEM2", margin=0.05)


def _known(study: Study) -> Iterator[Claim]:
    yield study.denser("MMCEM estimates the density better than imputation", "MMCEM2", "imputation")
    yield study.denser("MMCEM1 and MMCEM2 are equivalent", "MMCEM2", "MMCEM1", margin=0.05)
    midway = (study.log_kl["imputation"] + study.log_kl["complete"]) / 2
    yield Claim(
        "They are close to the complete-data fit",
        "log KL, midway between that and imputation - MMCEM2",
        midway - study.log_kl["MMCEM2"],
    )
    yield study.clusters("They cluster better than imputation", "MMCEM2", "imputation", "^[abcefg] ")
    yield study.clusters("But not if clusters are unbalanced and overlap", "imputation", "MMCEM2", "^[dh] ")
    yield study.denser("*MMCEM estimates the density better than deletion*", "MMCEM2", "deletion")
    yield _our_default(study)


def _chosen(study: Study) -> Iterator[Claim]:
    yield study.denser("MMCEM estimates the density better than imputation", "MMCEM2", "imputation")
    yield study.clusters("It clusters better", "MMCEM2", "imputation")
    right = (study.size[["MMCEM1", "MMCEM2"]] == 3).astype(float)
    yield Claim("It mostly chooses G = 3", "share - 0.5", right["MMCEM2"] - 0.5)
    excess = study.size["imputation"] - 3
    yield Claim("Imputation chooses too many if clusters are apart", "G - 3", _within(excess, "^[abef] "))
    yield Claim("And too few if they overlap", "3 - G", _within(-excess, "^[cdgh] "))
    off = (study.log_kl - study.log_kl.groupby("setting").transform("median")).abs()
    yield Claim(
        "MMCEM2 is more precise than MMCEM1",
        "distance from the median log KL, MMCEM1 - MMCEM2",
        off["MMCEM1"] - off["MMCEM2"],
    )
    yield Claim("And finds G more often", "share, MMCEM2 - MMCEM1", right["MMCEM2"] - right["MMCEM1"])
    yield _our_default(study)


def _diabetes(study: Study) -> Iterator[Claim]:
    yield study.clusters("With one hole in a row, methods are alike", "MMCEM2", "imputation", "rows", margin=0.05)
    yield study.clusters("With holes anywhere, MMCEM leads imputation", "MMCEM2", "imputation", "cells")
    yield study.clusters("And deletion", "MMCEM2", "deletion", "cells")
    for setting in designs.DIABETES:
        yield study.clusters(f"*The paper's start beats our default, {setting}*", "MMCEM2", "default", setting)
    yield Claim("*Our default finds a lower BIC*", "BIC, MMCEM2 - default", study.bic["MMCEM2"] - study.bic["default"])


HEADER = ["Claim", "Measure", "Data sets", "Mean (95% interval)", "Verdict", "Settings in which it held"]


def verdicts(name: str, results: pd.DataFrame) -> list[list[str]]:
    """The rows of a table under HEADER, for the results of one study."""
    claims = {"known": _known, "G": _chosen, "both": _chosen, "diabetes": _diabetes}[name]
    return [claim.cells() for claim in claims(Study(results))]
