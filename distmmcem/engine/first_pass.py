"""The first pass: everything that validation, the starts and the notes need to know about a table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Flags, Floats, Integers, Words
from distmmcem.common.sampling import sample_capacity
from distmmcem.engine.anchor_sample import EvenRows, anchor_share
from distmmcem.engine.batches import Block
from distmmcem.engine.blocks import Blocks
from distmmcem.engine.row_checks import MOST_COMPONENTS
from distmmcem.engine.sample import Sample
from distmmcem.kernels.scan import observed_together, scan_block
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import NO_LEVEL

_SPARE = 8


class Wanted(NamedTuple):
    most_distinct: int = 2
    complete_sample: bool = False  # a second one, of rows without missing cells
    holes: bool = False  # they are data: all rows count, and `both_missing` is summed
    anchor: bool = False  # the rows of an `AnchorSample`, if the table is large
    pairs: bool = False  # which columns are observed `together`


Look = Callable[[Callable[[Block], "FirstPass"], int], "FirstPass"]
"""Reads the table: the sum of a function's values, each of about so many bytes."""


@dataclass(frozen=True, eq=False)
class FirstPass:
    """Of the rows that count: with a positive weight and, unless holes are data, a label or something observed."""

    n_rows: int
    total_weight: float
    squared_weight: float  # the sum of the squares
    lightest: float  # the smallest weight
    whole_weights: bool
    labelled: Floats  # (MOST_COMPONENTS,): the weight of the rows that are known to belong to each
    labelled_empty: float  # the weight of those that count only for their label
    lowest: Floats  # (d,)
    highest: Floats  # (d,)
    extreme_rows: Integers  # (2, d): where those first occur
    totals: Floats  # (2, d): see `column_totals`
    has_level: Floats  # (c,): the weight of the rows that observe each categorical column
    together: Flags  # (d, d) if wanted: whether two columns are ever observed in one row
    both_missing: Floats  # (d, d) if wanted: the weight of the rows that lack both
    distinct: Words  # hashes of different rows, up to `most_distinct` of them
    most_distinct: int
    signature: int  # of all values, weights and labels, and their order
    sample: Sample
    complete: Sample | None
    even: EvenRows  # always in the user's coordinates

    @property
    def n_classes(self) -> int:
        """One more than the highest label."""
        return 1 + int(np.flatnonzero(self.labelled).max(initial=-1))

    @property
    def origin(self) -> Floats:
        """What to subtract from the columns that lie far from zero for their range. That is exact in floats."""
        far = np.minimum(np.abs(self.lowest), np.abs(self.highest)) > 1e3 * (self.highest - self.lowest)
        return np.where(far, self.lowest, 0.0)

    @property
    def kish_factor(self) -> float:
        """It makes the weights add up to Kish's effective sample size, (sum w)^2 / sum w^2."""
        return self.total_weight / self.squared_weight

    def missing_shares(self, encoding: Encoding) -> Floats:
        """Of each of the table's columns. A constant one counts as complete."""
        observed = np.full(len(encoding.labels), self.total_weight)
        observed[encoding.numeric], observed[list(encoding.levels)] = self.totals[0], self.has_level
        return np.asarray(np.abs((1 - observed / self.total_weight).round(12)))

    def seen_from(self, origin: Floats) -> "FirstPass":
        sample = replace(self.sample, cells=self.sample.cells - origin)
        complete = self.complete and replace(self.complete, cells=self.complete.cells - origin)
        return replace(
            self, lowest=self.lowest - origin, highest=self.highest - origin, sample=sample, complete=complete
        )

    def scaled(self, factor: float) -> "FirstPass":
        """Had all weights been multiplied by `factor`."""
        sums = ("total_weight", "lightest", "labelled", "labelled_empty", "totals", "has_level", "both_missing")
        return replace(
            self,
            **{name: getattr(self, name) * factor for name in sums},
            squared_weight=self.squared_weight * factor**2,
            sample=self.sample.scaled(factor),
            complete=self.complete and self.complete.scaled(factor),
            even=self.even.scaled(factor),
        )

    def __add__(self, later: "FirstPass") -> "FirstPass":
        beyond = np.stack([later.lowest < self.lowest, later.highest > self.highest])
        return FirstPass(
            self.n_rows + later.n_rows,
            self.total_weight + later.total_weight,
            self.squared_weight + later.squared_weight,
            min(self.lightest, later.lightest),
            self.whole_weights and later.whole_weights,
            self.labelled + later.labelled,
            self.labelled_empty + later.labelled_empty,
            np.minimum(self.lowest, later.lowest),
            np.maximum(self.highest, later.highest),
            np.where(beyond, later.extreme_rows, self.extreme_rows),
            self.totals + later.totals,
            self.has_level + later.has_level,
            self.together | later.together,
            self.both_missing + later.both_missing,
            np.union1d(self.distinct, later.distinct)[: self.most_distinct],
            self.most_distinct,
            (self.signature + later.signature) % 2**64,
            self.sample + later.sample,
            self.complete and later.complete and self.complete + later.complete,
            self.even + later.even,
        )


def run_first_pass(
    blocks: Blocks[Block], n_columns: int, seed: int, wanted: Wanted, look: Look | None = None
) -> FirstPass:
    """`n_columns` are all the table's. A block gives the sample only some times its share of the rows.

    Where the rows that count, or their weights, lie in a small part of the table, that is too few: it is read again.
    """
    n_rows, capacity = max(blocks.shape[0], 1), sample_capacity(n_columns)
    share = anchor_share(n_rows, n_columns, capacity) if wanted.anchor else 0.0
    look = look or (lambda job, n_bytes: blocks.map(job).merge(n_bytes))
    for most in (_SPARE * capacity / n_rows, 1.0):
        job = partial(_of_block, stream_key(seed, Purpose.SUBSAMPLE), capacity, most, share, wanted)
        found = look(job, capacity * n_columns * 8)
        if found.sample.is_full and (found.complete is None or found.complete.is_full):
            break
    return found


def _of_block(key: np.uint64, capacity: int, most: float, share: float, wanted: Wanted, block: Block) -> FirstPass:
    """`most` and `share` are the parts of its rows that go, at most, to the samples, and to the even rows."""
    cells, weights, first_row, labels, marks = block
    n_columns, most_distinct = cells.shape[1], wanted.most_distinct
    scan = scan_block(cells, weights, first_row, key, marks)
    observed = (scan.n_observed > 0) | ((weights > 0) & marks.has_level)
    signed = used = weights > 0 if wanted.holes else observed
    complete = (scan.n_observed == n_columns) & observed

    distinct = np.unique(scan.contents[: 8 * most_distinct][observed[: 8 * most_distinct]])
    if len(distinct) < most_distinct:
        distinct = np.unique(scan.contents[observed])

    signatures, labelled, labelled_empty = scan.signatures, np.zeros(MOST_COMPONENTS), 0.0
    if labels is not None:
        used = signed | ((labels >= 0) & (weights > 0))
        signatures = signatures * (2 * labels + 3).astype(np.uint64)
        labelled += np.bincount(labels + 1, weights * used, MOST_COMPONENTS + 1)[1:]
        labelled_empty = float(weights.sum(where=used & ~signed))
    holes, n_paired = np.isnan(cells[:, : n_columns * wanted.holes]), n_columns * wanted.pairs
    counted = weights * used
    ranks = np.divide(scan.uniforms, np.maximum(weights, 1e-300), out=np.full(len(cells), np.inf), where=used)
    n_most = _SPARE**2 + math.ceil(most * len(cells))
    return FirstPass(
        int(np.count_nonzero(used)),
        float(counted.sum()),
        float(np.einsum("i,i", counted, counted)),
        float(weights.min(where=used, initial=np.inf)),
        bool((counted == np.rint(counted)).all()),
        labelled,
        labelled_empty,
        scan.lowest,
        scan.highest,
        scan.extreme_rows,
        scan.totals,
        np.empty(0) if marks.codes is None else np.einsum("i,ij", weights, marks.codes != NO_LEVEL),
        np.ones((n_paired, n_paired), bool) if complete.any() or not n_paired else observed_together(cells, weights),
        (holes.T * weights) @ holes,
        distinct[:most_distinct],
        most_distinct,
        int(signatures.sum(where=signed)),
        Sample.of(block, ranks, capacity, n_most),
        Sample.of(block, np.where(complete, ranks, np.inf), capacity, n_most) if wanted.complete_sample else None,
        EvenRows.of(block, scan.uniforms, used, share),
    )
