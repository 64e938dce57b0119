"""What a report finds out beyond the clusters themselves: how they go with the columns that were not fitted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.classification import cross_tables
from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.membership import membership
from distmmcem.analysis.clusters.outcomes import Outcomes, outcomes
from distmmcem.engine.rows import Rows
from distmmcem.errors import DataWarning, figure, warn
from distmmcem.io.table.table import Table
from distmmcem.report import html
from distmmcem.report.findings import in_words

_MOST_LEVELS, _MOST_CROSSED, _MOST_NAMED = 25, 12, 30


class Study(NamedTuple):
    left_out: list[str]
    crossed: dict[str, pd.DataFrame]
    membership: pd.DataFrame | None
    outcomes: Outcomes | None

    @classmethod
    def of(
        cls,
        clusters: Clusters,
        rows: Rows,
        left_out: list[str],
        categories: Table | None,
        covariates: Table | None,
        results: Table | None,
    ) -> "Study":
        """`categories` has those of the `left_out` columns that are such, and perhaps others."""
        if len(clusters.groups) == 1:
            if covariates or results:
                warn("There is one cluster, so the page has no covariates or outcomes.", DataWarning)
            return cls(left_out, {}, None, None)
        few = [j for j, own in categories.levels.items() if len(own) <= _MOST_LEVELS] if categories else []
        return cls(
            left_out,
            cross_tables(clusters, rows, categories.only(few[:_MOST_CROSSED])) if categories and few else {},
            None if covariates is None else membership(clusters, rows, covariates, 0),
            None if results is None else outcomes(clusters, rows, results),
        )

    def of_left_out(self) -> Iterator[html.Block]:
        if not self.left_out:
            return
        more = [f"{len(self.left_out) - _MOST_NAMED:,} more"] * (len(self.left_out) > _MOST_NAMED)
        caption = f"The clusters were found without {in_words([*self.left_out[:_MOST_NAMED], *more])}."
        caption += (
            " These are the rows of each category by cluster. A darker cell has more of its cluster's rows."
            * bool(self.crossed)
        )
        yield html.Heading("Columns that were left out", caption)
        for name, counts in self.crossed.items():
            counts = counts.rename(columns=heading).rename_axis(index=name)
            yield html.Table.of(counts, "{:,.0f}".format, counts / counts.sum())

    def of_others(self) -> Iterator[html.Block]:
        if (found := self.membership) is not None:
            yield html.Heading(
                "Who belongs to which cluster",
                "Odds ratios against cluster 0, with their 95% intervals, for one unit of a number or against a "
                f"category's first level. They come from one regression on the {found['n_rows'].iloc[0]:,} rows that "
                "have all the covariates, and allow for wrong labels (Vermunt, 2010). A star marks p < 0.05.",
            )
            found = found[found["covariate"] != "(intercept)"]
            cells = [_odds(*each) for each in found[["odds_ratio", "low", "high", "p_value"]].to_numpy()]
            yield html.Table.of(_by_cluster(found, "covariate", cells))
        if self.outcomes is not None:
            found, pairs = self.outcomes
            yield html.Heading(
                "How the clusters differ in outcomes",
                "Means or shares with their standard errors, which allow for wrong labels (Bolck, Croon and Hagenaars, "
                "2004). That can take a share a little outside 0 to 1. The Wald test is of no difference between any "
                "clusters; a category has one for all its levels.",
            )
            scales = found.groupby("outcome")["standard_error"].transform("max").clip(lower=1e-9)
            places = (1 - np.floor(np.log10(scales))).clip(lower=0).astype(int)  # two digits of the largest error
            figures = zip(found["mean"], found["standard_error"], places, strict=True)
            cells = [f"{mean:z,.{own}f} ({error:,.{own}f})" for mean, error, own in figures]
            tests = found.drop_duplicates("outcome").set_index("outcome")
            table = _by_cluster(found, "outcome", cells).assign(Wald=tests["statistic"], df=tests["df"])
            yield html.Table.of(table.assign(p=tests["p_value"].map(p_value), rows=tests["n_rows"].map("{:,}".format)))
            pairs = pairs.assign(p_value=pairs["p_value"].map(p_value)).set_index("outcome")
            names = {"standard_error": "standard error", "p_value": "p, by Holm's adjustment"}
            yield html.Fold("Each pair of clusters", [html.Table.of(pairs.rename(columns=names))])


def heading(label: int) -> str:
    return "noise" if label < 0 else f"cluster {label}"


def p_value(value: float) -> str:
    return "" if pd.isna(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _odds(ratio: float, low: float, high: float, p: float) -> str:
    if not high < 1e9 * low:
        return "not determined"
    return f"{figure(ratio, 3)}{'*' * bool(p < 0.05)} ({figure(low, 3)} to {figure(high, 3)})"


def _by_cluster(found: pd.DataFrame, name: str, cells: list[str]) -> pd.DataFrame:
    table = found.assign(cell=cells).pivot(index=name, columns="cluster", values="cell")
    return table.reindex(found[name].unique()).rename(columns=heading)
