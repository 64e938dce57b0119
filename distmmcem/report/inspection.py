"""What one pass says about a table: its holes, its ranges, and columns that look like mistakes."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Flags, Floats, Json
from distmmcem.common.progress import current_progress
from distmmcem.engine.blocks import open_blocks
from distmmcem.engine.first_pass import FirstPass, run_first_pass
from distmmcem.errors import printable
from distmmcem.io.table import Table

_ID_NAME = re.compile(r"(?i:^(id|index|key|row)$|[\W_]id$|^id[\W_])|[a-z]I[Dd]$")
_CODE = re.compile(r"-?9{2,}(\.9+)?|-9|-1|-?(7{3,}|8{3,}|9{2,}8)|-3276[78]|32767|65535|-?1e\+(20|30)|9\.96921e\+36")


@dataclass(frozen=True, eq=False)
class Inspection:
    table: Table
    first_pass: FirstPass

    @classmethod
    def of(cls, table: Table) -> "Inspection":
        with open_blocks(table.cells) as blocks:
            current_progress().stage("Looking at the columns")
            return cls(table, run_first_pass(blocks, table.shape[1], seed=0, most_distinct=2))

    @property
    def names(self) -> list[str]:
        return list(map(str, self.table.labels))

    @property
    def missing_shares(self) -> Floats:
        shares: Floats = 1 - self.first_pass.totals[0] / max(self.table.shape[0], 1)
        return shares

    def sample(self, n_rows: int) -> Floats:
        """Evenly from the rows that have something observed."""
        return self.first_pass.sample.trimmed(n_rows).cells

    def patterns(self, count: int) -> tuple[Flags, Floats]:
        """The commonest sets of missing columns, and their shares of the rows. From the sample, if it is one."""
        holes, n_rows = np.isnan(self.first_pass.sample.cells), self.table.shape[0]
        packed, counts = np.unique(np.packbits(holes, axis=1), axis=0, return_counts=True)
        patterns = np.vstack([np.unpackbits(packed, axis=1, count=holes.shape[1]), np.ones(holes.shape[1])]) > 0
        totals = np.append(counts * self.first_pass.n_rows / max(len(holes), 1), n_rows - self.first_pass.n_rows)
        order = np.argsort(-totals, kind="stable")[: min(count, np.count_nonzero(totals))]
        return patterns[order], totals[order] / max(n_rows, 1)

    def useless(self) -> dict[str, str]:
        """The columns that cannot be fitted, and what they hold."""
        ranges = zip(self.names, self.first_pass.lowest, self.first_pass.highest, strict=True)
        return {name: "empty" if low > high else "constant" for name, low, high in ranges if low >= high}

    def suspicions(self) -> list[str]:
        """Warnings about columns that are probably not measurements as they stand."""
        found = []
        for j, name in enumerate(self.names):
            values = self.first_pass.sample.cells[:, j]
            values, lowest, highest = values[~np.isnan(values)], self.first_pass.lowest[j], self.first_pass.highest[j]
            if len(values) < 10 or not -np.inf < lowest < highest < np.inf:
                continue
            if _is_row_id(name, values, (highest - lowest + 1) / self.first_pass.totals[0, j]):
                found.append(f"Column {name!r} looks like a row id. If it is one, list the others with columns=.")
            for code in (lowest, highest):
                if _is_code(code, values):
                    found.append(
                        f"Column {name!r} holds {code:.7g}, far from its other values. If that is a code for "
                        f'"missing", declare it with missing_values={code:.7g}.'
                    )
        return found

    def as_json(self) -> Json:
        extremes = (self.first_pass.lowest.tolist(), self.first_pass.highest.tolist())
        ends = ([value if np.isfinite(value) else None for value in each] for each in extremes)
        columns = zip(self.names, self.missing_shares.tolist(), *ends, strict=True)
        return {
            "n_rows": self.table.shape[0],
            "n_columns": self.table.shape[1],
            "missing_share": float(self.missing_shares.mean()),
            "columns": [dict(zip(("name", "missing_share", "min", "max"), each, strict=True)) for each in columns],
            "left_out": dict(self.table.left_out),
            "patterns": [
                {"missing": [name for name, gone in zip(self.names, holes, strict=True) if gone], "share": float(share)}
                for holes, share in zip(*self.patterns(10), strict=True)
            ],
            "patterns_from_sample": len(self.first_pass.sample.cells) < self.first_pass.n_rows,
        }

    def __str__(self) -> str:
        facts = self.as_json()
        columns = pd.DataFrame(facts["columns"]).astype({"min": float, "max": float})
        columns = columns.rename(columns={"name": "column", "missing_share": "missing"})
        columns["column"], columns["missing"] = (
            columns["column"].map(printable),
            columns["missing"].map("{:.1%}".format),
        )
        sampled = f", from a sample of {len(self.first_pass.sample.cells):,} rows" * facts["patterns_from_sample"]
        lines = [
            f"{facts['n_rows']:,} rows x {facts['n_columns']} numeric column(s), "
            f"{facts['missing_share']:.1%} of cells missing",
            "",
            columns.to_string(index=False, float_format="{:.6g}".format),
            "",
            f"Commonest patterns of missing columns{sampled}:",
        ]
        for pattern in facts["patterns"]:
            holes = pattern["missing"]
            named = "(all)" if len(holes) == facts["n_columns"] else ", ".join(map(printable, holes)) or "(none)"
            lines.append(f"{pattern['share']:8.1%}  {named}")
        return "\n".join(lines)


def _is_row_id(name: str, values: Floats, span_per_row: float) -> bool:
    if (values != np.rint(values)).any():
        return False
    steps = np.diff(values)
    in_order = (steps > 0).all() or (steps < 0).all()
    return bool(in_order or _ID_NAME.search(name) or (len(np.unique(values)) == len(values) and span_per_row < 1.5))


def _is_code(code: float, values: Floats) -> bool:
    others = values[values != code]
    if not _CODE.fullmatch(f"{code:.7g}") or len(others) < 5 or others.min() == others.max():
        return False
    gap = np.abs(others - code).min()
    # A small negative code shows by its sign, and by being common.
    out_of_place = code < 0 < others.min() and len(values) - len(others) > 2 and gap > 0.2 * np.ptp(others)
    return bool(gap > 1.5 * np.ptp(others) or out_of_place)
