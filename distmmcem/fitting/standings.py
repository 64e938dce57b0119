"""How the models of a grid compare when some have been fitted to a sample and some to the whole table."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distmmcem.engine.survey import Survey
from distmmcem.fitting.arena import DEGENERATE, SOUND, Arena
from distmmcem.fitting.grid import Cell
from distmmcem.fitting.loop import Run
from distmmcem.model.criteria import Score
from distmmcem.model.missingness import with_blind_holes

_DOUBT = 2.5  # standard errors by which a model must trail on a sample to be left behind
_FEWEST, _MOST = 2, 8  # contenders at one time


@dataclass(frozen=True, eq=False)
class Standing:
    """A model's figures for the whole table. A fit flatters its own rows, and a sample's weights magnify that."""

    run: Run
    score: Score
    flaw: int
    arenas: tuple[Arena, ...] = ()  # where the score comes from, the one it was fitted in first; none for the table
    n_blind_rates: int = 0  # see `with_holes`

    @classmethod
    def final(cls, run: Run) -> "Standing":
        return cls(run, run.score, DEGENERATE if run.result.degenerate else SOUND)

    @classmethod
    def projected(cls, run: Run, arena: Arena) -> "Standing":
        """In theory the flattery is half the number of parameters."""
        standing = cls(run, run.score, arena.flaw(run), (arena,))
        flattery = (standing.magnification - 1) * standing.n_parameters / 2
        return replace(standing, score=replace(run.score, log_likelihood=run.score.log_likelihood - flattery))

    @classmethod
    def tested(cls, run: Run, arena: Arena, wider: Arena) -> "Standing":
        """On few rows a large mixture beats that theory. But what it gains there it loses on other rows."""
        return cls(run, _mean([run.score, wider.score(run)], run.score.n_rows), arena.flaw(run), (arena, wider))

    def with_holes(self, survey: Survey) -> "Standing":
        """An ignorable fit, made comparable with those whose likelihood includes the holes."""
        weights = self.run.result.parameters.all_weights
        score, n_rates = with_blind_holes(self.score, weights, survey.total_weight, survey.totals[0])
        return replace(self, score=score, n_blind_rates=n_rates)

    @property
    def n_parameters(self) -> int:
        return self.run.settings.n_parameters(self.run.current.parameters.means.shape[1]) + self.n_blind_rates

    @property
    def n_rows(self) -> float:
        """That it was fitted to."""
        return len(self.arenas[0].cells) if self.arenas else self.score.n_rows

    @property
    def magnification(self) -> float:
        """The table's rows for each of the sample's."""
        return max(1.0, self.score.n_rows / self.arenas[0].size) if self.arenas and not self.arenas[0].whole else 1.0

    def value(self, criterion: str) -> float:
        value: float = getattr(self.score, criterion)(self.n_parameters)
        return value


def ranking(standings: dict[Cell, Standing], criterion: str) -> list[Cell]:
    """Sound before flawed. Models that tie to round-off, as many do with one component, keep the grid's order."""
    first = next(iter(standings.values()))
    origin = first.value(criterion)

    def rank(cell: Cell) -> tuple[int, float]:
        return standings[cell].flaw, round((standings[cell].value(criterion) - origin) / first.score.n_rows, 8)

    return sorted(standings, key=rank)


def contenders(standings: dict[Cell, Standing], criterion: str) -> list[Cell]:
    """The leader, and those that the luck of the sample may have put behind it."""
    order = ranking(standings, criterion)
    leader = standings[order[0]]

    def has_a_chance(other: Standing) -> bool:
        # The variance of twice a log-likelihood ratio: a chi-square's for the parameters that one model has
        # and the other lacks, and four times its mean for a real difference in fit.
        r = max(leader.magnification, other.magnification)
        extra = max(abs(other.n_parameters - leader.n_parameters), 1)
        difference = 2 * abs(other.score.log_likelihood - leader.score.log_likelihood)
        error = math.sqrt((r - 1) * (2 * r * extra + 4 * difference))
        return other.flaw == SOUND and other.value(criterion) - leader.value(criterion) < _DOUBT * error

    return [cell for place, cell in enumerate(order) if place < _FEWEST or has_a_chance(standings[cell])][:_MOST]


def on_one_scale(standings: dict[Cell, Standing], criterion: str) -> dict[Cell, Standing]:
    """Take out the luck of each sample, as the best of the models fitted to the most rows measures it."""
    least = min(each.magnification if each.arenas else 0 for each in standings.values())
    surest = {cell: each for cell, each in standings.items() if (each.magnification if each.arenas else 0) == least}
    anchor = standings[ranking(surest, criterion)[0]]
    n_rows = anchor.score.n_rows
    luck = {
        arenas: _mean([arena.score(anchor.run) for arena in arenas], n_rows)
        for arenas in {each.arenas for each in standings.values()} - {anchor.arenas}
    }

    def corrected(standing: Standing) -> Standing:
        if standing.arenas not in luck:
            return standing
        own, there = _mean([standing.score], n_rows), luck[standing.arenas]
        log_likelihood = own.log_likelihood - there.log_likelihood + anchor.score.log_likelihood
        return replace(
            standing, score=Score(n_rows, log_likelihood, max(own.doubt - there.doubt + anchor.score.doubt, 0))
        )

    return {cell: corrected(standing) for cell, standing in standings.items()}


def _mean(scores: list[Score], n_rows: float) -> Score:
    """Per row, scaled to `n_rows`."""
    per_row = np.mean([np.array([each.log_likelihood, each.doubt]) / each.n_rows for each in scores], axis=0)
    return Score(n_rows, *(n_rows * per_row).tolist())
