"""One step of EM on the whole table for many members, which share the reading and the packing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from distmmcem.common.arrays import Integers
from distmmcem.components.base import Statistics, Step
from distmmcem.engine.batches import Block
from distmmcem.engine.blocks import Blocks
from distmmcem.fitting.loop import MOST_PASS_BYTES
from distmmcem.imputation.members import Member
from distmmcem.imputation.views import View
from distmmcem.kernels.packing import pack
from distmmcem.kernels.tiles import Tiles


@dataclass(frozen=True, eq=False)
class _Found:
    statistics: list[Statistics]

    def __add__(self, other: "_Found") -> "_Found":
        return _Found([first + second for first, second in zip(self.statistics, other.statistics, strict=True)])


def after_pass(
    blocks: Blocks[Block], varying: Integers, factor: float, survey: bool, members: list[Member]
) -> list[Member]:
    steps = [(member.view, member.e_step(survey)) for member in members]
    n_bytes = sum(step.n_bytes for _, step in steps)
    if len(members) > 1 and n_bytes > MOST_PASS_BYTES:
        halves = members[: len(members) // 2], members[len(members) // 2 :]
        return [member for half in halves for member in after_pass(blocks, varying, factor, survey, half)]
    found = blocks.map(partial(_e_steps, varying, factor, steps), 2 * n_bytes).merge(n_bytes)
    return [member.after(statistics) for member, statistics in zip(members, found.statistics, strict=True)]


def _e_steps(varying: Integers, factor: float, steps: Sequence[tuple[View, Step]], block: Block) -> _Found:
    cells, weights, marks = block.cells[:, varying], block.weights * factor, block.marks.only_columns(varying)
    cells = cells if weights.all() else np.where(weights[:, None] > 0, cells, np.nan)

    @cache
    def tiles(view: View, loose: bool) -> Tiles:
        seen = view.of(cells, marks)
        return pack(seen.cells, weights, block.first_row, marks=seen.marks, loose=loose)

    return _Found([step(tiles(view, step.loose)) for view, step in steps])
