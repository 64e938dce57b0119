"""How the models of a grid compare when some have been fitted to a sample and some to the whole table."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.run import Run
from distmmcem.model.criteria import Score
from distmmcem.model.holes import with_ignorable_holes
from distmmcem.search.maxima import Model
from distmmcem.search.samples import Flaw, Subsample

_STANDARD_ERRORS = 2.5  # by which a model must trail on a sample to be left behind
_MOST = 8  # contenders at one time
_SPARE_OPTIMISM = 0.6  # for each parameter of a component that has only noise to fit, beyond the theory's half


@dataclass(frozen=True, eq=False)
class Projection:
    """A model's figures for the whole table. A fit is optimistic on its own rows, the more so on a sample."""

    run: Run
    score: Score
    flaw: Flaw
    subsamples: tuple[Subsample, ...] = ()  # that gave the score, the one that it was fitted to first
    n_hole_rates: int = 0  # see `with_holes`

    @classmethod
    def final(cls, run: Run, flaw: Flaw = Flaw.NONE) -> "Projection":
        return cls(run, run.score, flaw)

    @classmethod
    def by_theory(cls, run: Run, rows: Subsample) -> "Projection":
        """In theory the optimism is half the number of parameters."""
        projection = cls(run, run.score, rows.flaw(run), (rows,))
        optimism = (projection.magnification - 1) * projection.n_parameters / 2
        return replace(projection, score=replace(run.score, log_likelihood=run.score.log_likelihood - optimism))

    @classmethod
    def by_validation(cls, run: Run, rows: Subsample, wider: Subsample) -> "Projection":
        """On few rows a large mixture is more optimistic than that, and as pessimistic on others: take the mean."""
        return cls(run, _mean([run.score, wider.score(run)], run.score.n_rows), rows.flaw(run), (rows, wider))

    def with_holes(self, first_pass: FirstPass) -> "Projection":
        """An ignorable fit, made comparable with those whose likelihood includes the holes."""
        weights = self.run.result.parameters.proportions
        score, n_rates = with_ignorable_holes(self.score, weights, first_pass.total_weight, first_pass.both_missing)
        return replace(self, score=score, n_hole_rates=n_rates)

    @property
    def n_parameters(self) -> int:
        return self.run.settings.family.n_parameters(self.run.current.parameters.n_columns) + self.n_hole_rates

    @property
    def n_rows(self) -> float:
        """That it was fitted to."""
        return len(self.subsamples[0].cells) if self.subsamples else self.score.n_rows

    @property
    def magnification(self) -> float:
        """The table's rows for each of the sample's."""
        return (
            max(1.0, self.score.n_rows / self.subsamples[0].size)
            if self.subsamples and not self.subsamples[0].whole
            else 1.0
        )

    @property
    def projected_run(self) -> Run:
        """With its own likelihood of the whole table, without any term for the holes."""
        return self.run._replace(score=self.score) if self.subsamples and not self.n_hole_rates else self.run

    def is_below(self, rows: Subsample) -> bool:
        """Whether it was fitted to fewer rows than these."""
        return bool(self.subsamples) and self.subsamples[0].size < rows.size

    def value(self, criterion: str) -> float:
        value: float = getattr(self.score, criterion)(self.n_parameters)
        return value


def ranking(projections: dict[Model, Projection], criterion: str) -> list[Model]:
    """Sound before flawed. Models that tie to round-off, as many do with one component, keep the grid's order."""
    first = next(iter(projections.values()))
    origin = first.value(criterion)

    def rank(model: Model) -> tuple[int, float]:
        return projections[model].flaw, round((projections[model].value(criterion) - origin) / first.score.n_rows, 8)

    return sorted(projections, key=rank)


def contenders(projections: dict[Model, Projection], criterion: str, fewest: int) -> list[Model]:
    """The leader, and those that sampling error may have put behind it."""
    order = ranking(projections, criterion)
    leader = projections[order[0]]

    def has_a_chance(other: Projection) -> bool:
        # The variance of twice a log-likelihood ratio: a chi-square's for the parameters that one model has
        # and the other lacks, and four times its mean for a real difference in fit.
        r = max(leader.magnification, other.magnification)
        extra = max(abs(other.n_parameters - leader.n_parameters), 1)
        difference = 2 * abs(other.score.log_likelihood - leader.score.log_likelihood)
        error = math.sqrt((r - 1) * (2 * r * extra + 4 * difference))
        return other.flaw == Flaw.NONE and other.value(criterion) - leader.value(criterion) < _STANDARD_ERRORS * error

    return [model for place, model in enumerate(order) if place < fewest or has_a_chance(projections[model])][:_MOST]


def smaller_rival(projections: dict[Model, Projection], criterion: str) -> list[Model]:
    """The leader with a component less, if luck could explain all that it lacks. Only the same rows can tell."""
    name, size = leader = ranking(projections, criterion)[0]
    smaller = max((model for model in projections if model[0] == name and model[1] < size), default=None)
    if smaller is None or (rival := projections[smaller]).flaw:
        return []
    lack = rival.value(criterion) - projections[leader].value(criterion)
    return [smaller] if lack < 4 * rival.n_parameters * (rival.magnification - 1) else []


def on_one_scale(projections: dict[Model, Projection], criterion: str) -> dict[Model, Projection]:
    """Take out each sample's error, as the best of the models fitted to the most rows measures it."""
    least = min(each.magnification if each.subsamples else 0 for each in projections.values())
    surest = {
        model: each for model, each in projections.items() if (each.magnification if each.subsamples else 0) == least
    }
    anchor = projections[ranking(surest, criterion)[0]]
    n_rows = anchor.score.n_rows
    sampling_error = {
        subsamples: _mean([rows.score(anchor.run) for rows in subsamples], n_rows)
        for subsamples in {each.subsamples for each in projections.values()} - {anchor.subsamples}
    }

    def corrected(projection: Projection) -> Projection:
        if projection.subsamples not in sampling_error:
            return projection
        own, there = _mean([projection.score], n_rows), sampling_error[projection.subsamples]
        log_likelihood = own.log_likelihood - there.log_likelihood + anchor.score.log_likelihood
        return replace(
            projection,
            score=Score(
                n_rows, log_likelihood, max(own.hard_entropy - there.hard_entropy + anchor.score.hard_entropy, 0)
            ),
        )

    return _without_luck({model: corrected(projection) for model, projection in projections.items()}, criterion)


def _without_luck(projections: dict[Model, Projection], criterion: str) -> dict[Model, Projection]:
    """A spare component settles where its sample happens to be dense. It gains more there than the theory allows
    for, and than it loses on other rows.

    Those of the leader are taken to be spare that gain no more than such luck, and so are all beyond them.
    """

    def charged(model: Model, needed: int) -> Projection:
        own, family = projections[model], projections[model].run.settings.family
        if model[1] <= needed:
            return own
        n_columns = own.run.current.parameters.n_columns
        spare = family.n_parameters(n_columns) - replace(family, n_components=needed).n_parameters(n_columns)
        luck = _SPARE_OPTIMISM * spare * (own.magnification - 1)
        return replace(own, score=replace(own.score, log_likelihood=own.score.log_likelihood - luck))

    leader = ranking(projections, criterion)[0]
    for model in sorted(projections, key=lambda model: -model[1]):
        smaller = projections[model]
        is_rival = model[0] == leader[0] and model[1] < leader[1] and not smaller.flaw
        if is_rival and smaller.value(criterion) < charged(leader, model[1]).value(criterion):
            leader = model
    return {model: charged(model, leader[1]) for model in projections}


def _mean(scores: list[Score], n_rows: float) -> Score:
    """Per row, scaled to `n_rows`."""
    per_row = np.mean([np.array([each.log_likelihood, each.hard_entropy]) / each.n_rows for each in scores], axis=0)
    return Score(n_rows, *(n_rows * per_row).tolist())
