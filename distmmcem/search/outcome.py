"""What a search hands back: the fit, and what it noticed on the way, from which the notes are written."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distmmcem.columns.relations import Relation
from distmmcem.common.arrays import Floats, Integers
from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.search.samples import Flaw, Subsample
from distmmcem.search.screening import Screening
from distmmcem.search.wide import WideSearch

_MOST_TRIED = 3
_SAME_LABELS = 0.7  # adjusted Rand index
_CLOSE = 0.02  # in log-likelihood per row


class Rival(NamedTuple):
    """Another maximum, about as high."""

    gap: float  # in log-likelihood, for the whole table
    agreement: float  # of the labels, by the adjusted Rand index


class Outcome(NamedTuple):
    fit: Fit
    first_pass: FirstPass  # in the user's coordinates
    relations: list[Relation]
    rival: Rival | None
    left_out: Mapping[str, str]  # the table's
    search_cut_short: bool = False  # by the budget
    fit_cut_short: bool = False  # and EM on all rows
    too_rich: bool = False  # the model has more correlations than the rows of a wide table determine
    suits_factors: bool = False  # and the model has none
    drift: float | None = None  # the agreement of its labels with the groups in the leading directions, if that is low

    @classmethod
    def of(cls, screening: Screening, table: PreparedTable) -> "Outcome":
        """For its best model."""
        run, found = (
            screening.projections[model := screening.ranking()[0]].run,
            table.first_pass.seen_from(-table.origin),
        )
        remedies = screening.remedies
        outcome = cls(table.conclude(run), found, remedies.ties.relations, None, table.rows.table.left_out)
        outcome = outcome._replace(
            fit_cut_short=model in screening.finals.cut_short, too_rich=remedies.is_too_rich(run.settings)
        )
        outcome = outcome._replace(suits_factors=not run.settings.family.factors and remedies.directions.suit_factors)
        if model not in screening.searched or run.result.degenerate:
            return outcome
        search, refined = screening.search, screening.refined.get(model)
        rows, last = search.rows, refined or screening.searched[model]
        if isinstance(search, WideSearch) and run.settings.family.has_pairs and (groups := search.groups.get(model[1])):
            own = search.top.describe(run).posteriors.argmax(axis=1)
            agreement = _adjusted_rand_index(own, groups.labels, search.top.weights)
            outcome = outcome._replace(drift=agreement if agreement < _SAME_LABELS else None)
        rival = _find_rival(run, screening.searched[model].runs, rows, last.rows)
        return outcome._replace(rival=rival, search_cut_short=last.cut_short)


def _find_rival(run: Run, candidates: list[Run], rows: Subsample, wider: Subsample) -> Rival | None:
    """A candidate with other labels that the test of Vuong (1989) cannot tell from the fit."""
    if len(candidates) < 2:
        return None
    labels = rows.describe(run).posteriors.argmax(axis=1)
    level, tried = rows.score(run).objective / run.score.n_rows, 0
    for other in candidates:
        if tried == _MOST_TRIED or rows.flaw(other) or level - other.score.objective / run.score.n_rows > 2 * _CLOSE:
            break
        if _adjusted_rand_index(labels, rows.describe(other).posteriors.argmax(axis=1), rows.weights) < _SAME_LABELS:
            tried += 1
            if rival := _compared(run, rows.advance(other, 40), wider):
                return rival
    return None


def _compared(run: Run, other: Run, rows: Subsample) -> Rival | None:
    other = rows.advance(rows.run_from(other.result.parameters, run.settings), 10)
    ours, theirs = rows.describe(run), rows.describe(other)
    differences = ours.log_density - theirs.log_density
    gap = np.average(differences, weights=rows.weights)
    error = np.sqrt(np.average((differences - gap) ** 2, weights=rows.weights) / rows.size)
    agreement = _adjusted_rand_index(ours.posteriors.argmax(axis=1), theirs.posteriors.argmax(axis=1), rows.weights)
    if rows.flaw(other) != Flaw.NONE or agreement >= _SAME_LABELS or gap > min(2 * error, _CLOSE):
        return None
    return Rival(float(gap) * run.score.n_rows, agreement)


def _adjusted_rand_index(first: Integers, second: Integers, weights: Floats) -> float:
    """For weighted rows, as if there were very many."""
    size = max(first.max(), second.max()) + 1
    shares = np.bincount(first * size + second, weights / weights.sum(), size * size).reshape(size, size)
    both, one, other = (float(np.square(each).sum()) for each in (shares, shares.sum(axis=1), shares.sum(axis=0)))
    return 1.0 if (scale := (one + other) / 2 - one * other) < 1e-12 else (both - one * other) / scale
