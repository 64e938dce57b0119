"""The first pass: everything that validation and the starts need to know about a table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distmmcem.arrays import Flags, Floats, Integers, Words
from distmmcem.engine.blocks import Block, Blocks
from distmmcem.kernels.scan import observed_together, scan_block
from distmmcem.kernels.streams import Purpose, stream_key

_SAMPLE_CELLS = 1_000_000
_SAMPLE_ROWS = (5_000, 100_000)


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows with the smallest tickets, in the table's order.

    A ticket is a uniform number that belongs to the row's position, divided by its weight. The sample is
    therefore even over the table, and the same to the last bit for any chunking. This is priority sampling
    (Duffield, Lund and Thorup, 2007).
    """

    cells: Floats
    weights: Floats
    tickets: Floats
    capacity: int
    cutoff: float = np.inf  # the smallest ticket left out

    def trimmed(self, capacity: int) -> "Sample":
        keep, cutoff = _smallest(self.tickets, capacity)
        return Sample(self.cells[keep], self.weights[keep], self.tickets[keep], capacity, min(cutoff, self.cutoff))

    def __add__(self, later: "Sample") -> "Sample":
        pairs = [(self.cells, later.cells), (self.weights, later.weights), (self.tickets, later.tickets)]
        cells, weights, tickets = map(np.concatenate, pairs)
        return Sample(cells, weights, tickets, self.capacity, min(self.cutoff, later.cutoff)).trimmed(self.capacity)

    @property
    def scaled_weights(self) -> Floats:
        """Weights with which sums over the sample estimate sums over the table."""
        return np.maximum(self.weights, 1 / self.cutoff)


@dataclass(frozen=True, eq=False)
class Survey:
    """Of the rows that have a positive weight and something observed."""

    n_rows: int
    lightest: float  # the smallest weight
    lowest: Floats  # (d,)
    highest: Floats  # (d,)
    totals: Floats  # (2, d): see `column_totals`
    together: Flags  # (d, d): whether two columns are ever observed in one row
    distinct: Words  # hashes of different rows, up to `most_distinct` of them
    most_distinct: int
    signature: int  # of all values and weights, and their order
    sample: Sample

    @property
    def origin(self) -> Floats:
        """What to subtract from the columns that lie far from zero for their range. That is exact in floats."""
        far = np.minimum(np.abs(self.lowest), np.abs(self.highest)) > 1e3 * (self.highest - self.lowest)
        return np.where(far, self.lowest, 0.0)

    def seen_from(self, origin: Floats) -> "Survey":
        sample = replace(self.sample, cells=self.sample.cells - origin)
        return replace(self, lowest=self.lowest - origin, highest=self.highest - origin, sample=sample)

    def __add__(self, later: "Survey") -> "Survey":
        return Survey(
            self.n_rows + later.n_rows,
            min(self.lightest, later.lightest),
            np.minimum(self.lowest, later.lowest),
            np.maximum(self.highest, later.highest),
            self.totals + later.totals,
            self.together | later.together,
            np.union1d(self.distinct, later.distinct)[: self.most_distinct],
            self.most_distinct,
            (self.signature + later.signature) % 2**64,
            self.sample + later.sample,
        )


def take_survey(blocks: Blocks, seed: int, most_distinct: int, complete_sample: bool = False) -> Survey:
    """With `complete_sample`, only rows without missing cells are sampled."""
    n_columns = blocks.shape[1]
    capacity = int(np.clip(_SAMPLE_CELLS // n_columns, *_SAMPLE_ROWS))
    key = stream_key(seed, Purpose.SUBSAMPLE)
    job = partial(_survey_block, key, capacity, most_distinct, n_columns if complete_sample else 1)
    survey: Survey = blocks.map(job).merge(capacity * n_columns * 8)
    return survey


def require_valid_weights(block: Block) -> None:
    bad = np.flatnonzero(~(block.weights >= 0) | np.isinf(block.weights))
    if len(bad):
        raise ValueError(
            f"sample_weight is {block.weights[bad[0]]} in row {block.first_row + bad[0]:,}. Weights are "
            "frequencies: they must be finite and not negative. Use 0 to leave a row out."
        )


def _survey_block(key: np.uint64, capacity: int, most_distinct: int, least_observed: int, block: Block) -> Survey:
    require_valid_weights(block)
    cells, weights, first_row = block
    n_columns = cells.shape[1]
    scan = scan_block(cells, weights, first_row, key)
    used = scan.n_observed > 0
    any_complete = scan.n_observed.max(initial=0) == n_columns

    contents = scan.contents[used]
    distinct = np.unique(contents[: 8 * most_distinct])
    if len(distinct) < most_distinct:
        distinct = np.unique(contents)

    eligible = np.flatnonzero(scan.n_observed >= least_observed)
    tickets = scan.lottery[eligible] / np.maximum(weights[eligible], 1e-300)
    keep, cutoff = _smallest(tickets, capacity)
    rows = eligible[keep]
    return Survey(
        int(used.sum()),
        float(weights.min(where=used, initial=np.inf)),
        scan.lowest,
        scan.highest,
        scan.totals,
        np.ones((n_columns, n_columns), bool) if any_complete else observed_together(cells, weights),
        distinct[:most_distinct],
        most_distinct,
        int(scan.signatures.sum(where=used)),
        Sample(cells[rows].astype(np.float64), weights[rows], tickets[keep], capacity, cutoff),
    )


def _smallest(tickets: Floats, count: int) -> tuple[Integers, float]:
    """The places of the `count` smallest tickets, ascending, and the next ticket."""
    cutoff = float(np.partition(tickets, count)[count]) if len(tickets) > count else np.inf
    return np.flatnonzero(tickets < cutoff), cutoff
