"""How the models of a grid compare when some have been fitted to a sample and some to the whole table."""

import math
from dataclasses import dataclass, replace

from distmmcem.fitting.arena import SOUND, Arena
from distmmcem.fitting.grid import Cell
from distmmcem.fitting.loop import Run
from distmmcem.model.criteria import Score, count_parameters

_DOUBT = 3.0  # standard errors by which a model must trail on a sample to be left behind
_FEWEST, _MOST = 2, 10  # models that go on to more rows at one time


@dataclass(frozen=True, eq=False)
class Standing:
    run: Run
    score: Score  # on the whole table, or projected to it
    n_rows: float  # that the run was fitted to
    magnification: float  # the table's rows for each of the sample's
    flaw: int

    @classmethod
    def projected(cls, run: Run, arena: Arena) -> "Standing":
        """A fit flatters its own rows by about half its parameter count, and the sample's weights magnify that."""
        magnification = 1.0 if arena.whole else max(1.0, run.score.n_rows / arena.size)
        flattery = (magnification - 1) * n_parameters(run) / 2
        score = replace(run.score, log_likelihood=run.score.log_likelihood - flattery)
        return cls(run, score, len(arena.cells), magnification, arena.flaw(run))

    def value(self, criterion: str) -> float:
        value: float = getattr(self.score, criterion)(n_parameters(self.run))
        return value


def n_parameters(run: Run) -> int:
    return count_parameters(run.settings.model, *run.current.parameters.means.shape)


def ranking(standings: dict[Cell, Standing], criterion: str) -> list[Cell]:
    """Sound before flawed. Models that tie to round-off, as many do with one component, keep the grid's order."""
    first = next(iter(standings.values()))

    def rank(cell: Cell) -> tuple[int, float]:
        gap = standings[cell].value(criterion) - first.value(criterion)
        return standings[cell].flaw, round(gap / first.score.n_rows, 8)

    return sorted(standings, key=rank)


def contenders(standings: dict[Cell, Standing], criterion: str) -> list[Cell]:
    """The leader, and those that the luck of the sample may have put behind it."""
    order = ranking(standings, criterion)
    leader = standings[order[0]]

    def has_a_chance(other: Standing) -> bool:
        # The variance of twice a log-likelihood ratio: a chi-square's for the parameters that one model has
        # and the other lacks, and four times its mean for a real difference in fit.
        r = max(leader.magnification, other.magnification)
        extra = max(abs(n_parameters(other.run) - n_parameters(leader.run)), 1)
        difference = 2 * abs(other.score.log_likelihood - leader.score.log_likelihood)
        error = math.sqrt((r - 1) * (2 * r * extra + 4 * difference))
        return other.flaw == SOUND and other.value(criterion) - leader.value(criterion) < _DOUBT * error

    return [cell for place, cell in enumerate(order) if place < _FEWEST or has_a_chance(standings[cell])][:_MOST]


def updated(standings: dict[Cell, Standing], better: dict[Cell, Standing], criterion: str) -> dict[Cell, Standing]:
    """With `better` figures for some models. The others move as the best of those did: all share the sample's luck."""
    anchor = ranking(better, criterion)[0]
    old, new = standings[anchor], better[anchor]
    if new.flaw != old.flaw:  # it collapsed or recovered, which says nothing about the sample
        return standings | better

    def moved(score: Score) -> Score:
        log_likelihood = score.log_likelihood + new.score.log_likelihood - old.score.log_likelihood
        return Score(new.score.n_rows, log_likelihood, max(score.doubt + new.score.doubt - old.score.doubt, 0.0))

    return {cell: better.get(cell) or replace(each, score=moved(each.score)) for cell, each in standings.items()}
