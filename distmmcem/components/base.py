"""What a kind of component must be able to do.

The engine adds up statistics, the loop hands them from an E-step to an M-step, and the search splits and merges. None
of them looks inside, so a component may keep whatever statistics suit it.
"""

from collections.abc import Callable, Sequence
from operator import add
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.kernels.draws import Sampler
from distmmcem.kernels.posteriors import RowOutputs
from distmmcem.kernels.tiles import Tiles
from distmmcem.model.criteria import Score
from distmmcem.model.floor import Floor
from distmmcem.model.marks import NO_MARKS, Marks
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters
from distmmcem.model.partition import Partition

EXACT, LIKELIHOOD_ONLY = Sampler(), Sampler(moments=False)
Iterates = tuple[Parameters, Parameters, Parameters]


class Statistics(Protocol):
    """What an E-step finds in some rows. Those of different rows add up."""

    @property
    def n_rows(self) -> float: ...
    def __add__(self, other: Self) -> Self: ...
    def times(self, factor: float) -> Self: ...


class Step(Protocol):
    """One E-step, ready to be sent to the blocks."""

    loose: ClassVar[bool]
    """How its tiles are best packed."""

    @property
    def n_bytes(self) -> int:
        """About its own size, and that of its statistics."""

    @property
    def exact(self) -> "Step":
        """The same without draws."""

    def __call__(self, tiles: Tiles) -> Statistics: ...

    def runner(self, tiles: Tiles) -> Callable[[Any], Statistics]:
        """For many steps of this kind on the same tiles, in one thread."""


Evaluate = Callable[[Sequence[Step]], list[Statistics]]
"""A pass over some rows: all that the loop sees of the data."""


def together(some: Evaluate, others: Evaluate | None) -> Evaluate:
    """A pass over both sets of rows."""
    return some if others is None else lambda steps: list(map(add, some(steps), others(steps)))


class Cost(NamedTuple):
    """Of an iteration, in about multiply-adds."""

    per_row: float
    fixed: float  # the M-step, and Python's part


Own = TypeVar("Own", bound=Statistics)


class Component(Protocol[Own]):
    """It belongs to one `Family`, and works with its `Own` statistics."""

    # EM

    def e_step(
        self, parameters: Parameters, sampler: Sampler = EXACT, key: np.uint64 | None = None, survey: bool = False
    ) -> Step:
        """The `key` gives the rows the bootstrap's weights. In a `survey`, a row is one draw whatever its weight."""

    def score(self, parameters: Parameters, statistics: Own) -> Score: ...

    def maximise(self, floor: Floor, previous: Parameters, statistics: Own, thorough: bool = True) -> Update:
        """Unless `thorough`, an M-step that needs a search of its own only goes uphill."""

    def cost(self, n_missing: Floats, n_draws: float = 0) -> Cost:
        """`n_missing` has the share of the rows that lack 0, 1, ... d cells."""

    def describe(
        self,
        parameters: Parameters,
        cells: Cells,
        *,
        fill: bool = False,
        deviations: bool = False,
        labels: Integers | None = None,
        marks: Marks = NO_MARKS,
    ) -> RowOutputs:
        """Each row's log density and posteriors, and if asked its holes' means and standard deviations."""

    # Acceleration and anchoring

    def flat(self, parameters: Parameters) -> Floats:
        """The parameters as one array."""

    def units(self, parameters: Parameters) -> Floats:
        """Roughly the standard errors of those for one row, so that the columns' units do not matter."""

    def from_flat(self, flat: Floats, latest: Parameters, floor: Floor) -> Update | None:
        """The nearest that obey the model. None if they are much nearer to a collapse than the `latest`."""

    def has_shrunk(self, parameters: Parameters, start: Parameters) -> bool:
        """Whether some variance is under a tenth of what it was."""

    def carried(self, statistics: Own, source: Step, target: Step) -> Own:
        """What the `source` found, recentred for the `target`, and with the gain in EM's Q in its log-likelihood."""

    def within_reach(self, estimate: Own, table: Own, unit: float) -> Own | None:
        """An `estimate` of the `table`'s statistics nearby, made fit for an M-step. A sampled row stands for `unit`.

        None if a component has lost most of its rows.
        """

    def implied(self, parameters: Parameters, like: Own, score: Score) -> Own:
        """Statistics with this `score`, from which the M-step gives the `parameters` back.

        What those leave open, such as how often a column is observed, is as in the statistics of some rows `like` them.
        """

    def share_within(self, part: Own, whole: Own) -> float:
        """The most of the `part` that can be taken from the `whole`, if what is left must be the statistics of rows."""

    # The search

    def start(self, partition: Partition, floor: Floor) -> Parameters: ...

    def split(self, parameters: Parameters, g: int, scale: Floats, axis: int = 0, shift: float = 0.8) -> Parameters:
        """With component g in two halves, along its longest axis or a shorter one."""

    def unions(self, parameters: Parameters, count: int) -> tuple[Integers, Parameters]:
        """The `count` pairs of components that lose the least by being merged, and a component for each."""
