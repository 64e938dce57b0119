"""What one pass says about a table: its holes, its ranges, and columns that look like mistakes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from distmmcem.analysis.columns import columns_of
from distmmcem.analysis.overview import Overview
from distmmcem.common.arrays import Flags, Floats, Json
from distmmcem.common.progress import current_progress
from distmmcem.errors import counted, listed, printable
from distmmcem.io.table.table import Table
from distmmcem.report.abridged import first_rows

_MOST_NAMED = 20  # columns of a pattern


@dataclass(frozen=True, eq=False)
class Inspection:
    table: Table
    overview: Overview

    @classmethod
    def of(cls, table: Table) -> "Inspection":
        current_progress().stage("Looking at the columns")
        return cls(table, Overview.of(table.cells))

    @property
    def names(self) -> list[str]:
        return list(map(str, self.table.labels))

    @property
    def missing_shares(self) -> Floats:
        shares: Floats = 1 - self.overview.n_observed / max(self.table.shape[0], 1)
        return shares

    def patterns(self, count: int) -> tuple[Flags, Floats]:
        """The commonest sets of missing columns, and their shares of the rows. From the sample, if it is one."""
        holes, n_rows = np.isnan(self.overview.sample.cells), self.table.shape[0]
        packed = np.ascontiguousarray(np.packbits(holes, axis=1))
        _, first, counts = np.unique(packed.view(f"S{packed.shape[1]}"), return_index=True, return_counts=True)
        patterns = np.vstack([holes[first], np.ones(holes.shape[1], bool)])
        totals = np.append(counts * self.overview.n_rows / max(len(holes), 1), n_rows - self.overview.n_rows)
        order = np.argsort(-totals, kind="stable")[: min(count, np.count_nonzero(totals))]
        return patterns[order], totals[order] / max(n_rows, 1)

    def useless(self) -> dict[str, str]:
        """The columns that cannot be fitted, and what they hold."""
        ranges = zip(self.names, self.overview.lowest, self.overview.highest, strict=True)
        return {name: "empty" if low > high else "constant" for name, low, high in ranges if low >= high}

    def suspicions(self) -> list[str]:
        """Warnings about columns that are probably not measurements as they stand."""
        labels = list(self.table.labels)
        categorical = {labels[j] for j in self.table.levels}
        numeric = (each for each in columns_of(self.overview, labels) if each.label not in categorical)
        return [text for column in numeric for text in column.suspicions()]

    def as_json(self) -> Json:
        extremes = (self.overview.lowest.tolist(), self.overview.highest.tolist())
        ends = ([value if np.isfinite(value) else None for value in each] for each in extremes)
        columns = zip(self.names, self.missing_shares.tolist(), *ends, strict=True)
        described = [dict(zip(("name", "missing_share", "min", "max"), each, strict=True)) for each in columns]
        for j, levels in self.table.levels.items():
            described[j] |= {"min": None, "max": None, "levels": list(levels)}
        for j in self.table.sides.columns if self.table.sides else ():
            described[j]["has_limits"] = True
        return {
            "n_rows": self.table.shape[0],
            "n_columns": self.table.shape[1],
            "missing_share": float(self.missing_shares.mean()),
            "columns": described,
            "left_out": dict(self.table.left_out),
            "patterns": [
                {"missing": [name for name, gone in zip(self.names, holes, strict=True) if gone], "share": float(share)}
                for holes, share in zip(*self.patterns(10), strict=True)
            ],
            "patterns_from_sample": len(self.overview.sample.cells) < self.overview.n_rows,
        }

    def __str__(self) -> str:
        facts = self.as_json()
        columns, observed = pd.DataFrame(facts["columns"]), self.overview.n_observed > 0
        columns["min"], columns["max"] = np.where(observed, [self.overview.lowest, self.overview.highest], np.nan)
        columns = columns[["name", "missing_share", "min", "max"]].drop(index=list(self.table.levels))
        columns = columns.rename(columns={"name": "column", "missing_share": "missing"})
        columns["column"], columns["missing"] = (
            columns["column"].map(printable),
            columns["missing"].map("{:.1%}".format),
        )
        columns, remark = first_rows(columns)
        sampled = f", from a sample of {len(self.overview.sample.cells):,} rows" * facts["patterns_from_sample"]
        width = counted(facts["n_columns"], "column" if self.table.levels else "numeric column")
        lines = [
            f"{facts['n_rows']:,} rows x {width}, {facts['missing_share']:.1%} of cells missing",
            "",
            *[columns.to_string(index=False, float_format="{:.6g}".format)] * bool(len(columns)),
            *(f"{line} --json has them all." for line in remark),
            *filter(None, map(_beyond_numbers, facts["columns"])),
            "",
            f"Commonest patterns of missing columns{sampled}:",
        ]
        for pattern in facts["patterns"]:
            holes = pattern["missing"]
            more = f" and {len(holes) - _MOST_NAMED:,} more" * (len(holes) > _MOST_NAMED)
            named = ", ".join(map(printable, holes[:_MOST_NAMED])) + more
            named = "(all)" if len(holes) == facts["n_columns"] else named or "(none)"
            lines.append(f"{pattern['share']:8.1%}  {named}")
        return "\n".join(lines)


def _beyond_numbers(column: Json) -> str | None:
    name = printable(column["name"])
    if "levels" in column:
        return f"{name}: {column['missing_share']:.1%} missing, with the levels {listed(column['levels'], 6)}"
    return f"{name} has cells such as <0.5, whose limits count in its range" if "has_limits" in column else None
