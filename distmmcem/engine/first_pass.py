"""The first pass: everything that validation and the starts need to know about a table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distmmcem.common.arrays import Flags, Floats, Words
from distmmcem.engine.blocks import Block, Blocks
from distmmcem.engine.row_checks import MOST_COMPONENTS
from distmmcem.engine.sample import Sample
from distmmcem.kernels.scan import observed_together, scan_block
from distmmcem.kernels.simd.streams import Purpose, stream_key

_SAMPLE_CELLS = 1_000_000
_SAMPLE_ROWS = (5_000, 100_000)


@dataclass(frozen=True, eq=False)
class FirstPass:
    """Of the rows that have a positive weight and, unless empty ones are kept, something observed."""

    n_rows: int
    total_weight: float
    lightest: float  # the smallest weight
    labelled: Floats  # (MOST_COMPONENTS,): the weight of the rows that are known to belong to each
    lowest: Floats  # (d,)
    highest: Floats  # (d,)
    totals: Floats  # (2, d): see `column_totals`
    together: Flags  # (d, d): whether two columns are ever observed in one row
    distinct: Words  # hashes of different rows, up to `most_distinct` of them
    most_distinct: int
    signature: int  # of all values, weights and labels, and their order
    sample: Sample

    @property
    def n_classes(self) -> int:
        """One more than the highest label."""
        return 1 + int(np.flatnonzero(self.labelled).max(initial=-1))

    @property
    def origin(self) -> Floats:
        """What to subtract from the columns that lie far from zero for their range. That is exact in floats."""
        far = np.minimum(np.abs(self.lowest), np.abs(self.highest)) > 1e3 * (self.highest - self.lowest)
        return np.where(far, self.lowest, 0.0)

    def seen_from(self, origin: Floats) -> "FirstPass":
        sample = replace(self.sample, cells=self.sample.cells - origin)
        return replace(self, lowest=self.lowest - origin, highest=self.highest - origin, sample=sample)

    def __add__(self, later: "FirstPass") -> "FirstPass":
        return FirstPass(
            self.n_rows + later.n_rows,
            self.total_weight + later.total_weight,
            min(self.lightest, later.lightest),
            self.labelled + later.labelled,
            np.minimum(self.lowest, later.lowest),
            np.maximum(self.highest, later.highest),
            self.totals + later.totals,
            self.together | later.together,
            np.union1d(self.distinct, later.distinct)[: self.most_distinct],
            self.most_distinct,
            (self.signature + later.signature) % 2**64,
            self.sample + later.sample,
        )


def run_first_pass(
    blocks: Blocks[Block],
    n_columns: int,
    seed: int,
    most_distinct: int,
    complete_sample: bool = False,
    keep_empty: bool = False,
) -> FirstPass:
    """With `complete_sample`, only rows without missing cells are sampled. With `keep_empty`, all rows count."""
    capacity = int(np.clip(_SAMPLE_CELLS // n_columns, *_SAMPLE_ROWS))
    key = stream_key(seed, Purpose.SUBSAMPLE)
    job = partial(_of_block, key, capacity, most_distinct, complete_sample, keep_empty)
    return blocks.map(job).merge(capacity * n_columns * 8)


def _of_block(
    key: np.uint64, capacity: int, most_distinct: int, complete_sample: bool, keep_empty: bool, block: Block
) -> FirstPass:
    cells, weights, first_row, labels = block
    n_columns = cells.shape[1]
    scan = scan_block(cells, weights, first_row, key)
    used = weights > 0 if keep_empty else scan.n_observed > 0
    complete = scan.n_observed == n_columns

    contents = scan.contents[scan.n_observed > 0]
    distinct = np.unique(contents[: 8 * most_distinct])
    if len(distinct) < most_distinct:
        distinct = np.unique(contents)

    ranks = np.where(complete if complete_sample else used, scan.uniforms / np.maximum(weights, 1e-300), np.inf)
    signatures = scan.signatures if labels is None else scan.signatures * (2 * labels + 3).astype(np.uint64)
    labelled = np.zeros(MOST_COMPONENTS)
    if labels is not None:
        labelled += np.bincount(labels + 1, weights * used, MOST_COMPONENTS + 1)[1:]
    return FirstPass(
        int(used.sum()),
        float(weights.sum(where=used)),
        float(weights.min(where=used, initial=np.inf)),
        labelled,
        scan.lowest,
        scan.highest,
        scan.totals,
        np.ones((n_columns, n_columns), bool) if complete.any() else observed_together(cells, weights),
        distinct[:most_distinct],
        most_distinct,
        int(signatures.sum(where=used)),
        Sample.of(cells, weights, ranks, labels, capacity),
    )
