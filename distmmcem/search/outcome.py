"""What a search hands back: the fit, and what it noticed on the way, from which the notes are written."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.search.candidates import Search
from distmmcem.search.relations import Relation
from distmmcem.search.safeguards import Safeguards
from distmmcem.search.spurious import Flaw
from distmmcem.search.subsample import Subsample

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

    @classmethod
    def of(cls, run: Run, table: PreparedTable, safeguards: Safeguards, search: Search | None) -> "Outcome":
        rival = None if search is None or run.result.degenerate else _find_rival(run, search)
        found = table.first_pass.seen_from(-table.origin)
        return cls(table.conclude(run), found, safeguards.relations, rival, table.rows.table.left_out)


def _find_rival(run: Run, search: Search) -> Rival | None:
    """Among the search's candidates, one with other labels that the test of Vuong (1989) cannot tell from the fit."""
    rows, tried = search.rows, 0
    labels = rows.describe(run).posteriors.argmax(axis=1)
    level = rows.score(run).objective / run.score.n_rows
    candidates = search.candidates.get(run.settings.family)
    if candidates is None and run.settings.means_init is None and run.settings.n_init != 1:
        candidates = search.best(run.settings, most=10)  # a grid's winner that was not among its first leaders
    for other in candidates or ():
        if tried == _MOST_TRIED or rows.flaw(other) or level - other.score.objective / run.score.n_rows > 2 * _CLOSE:
            break
        if _adjusted_rand_index(labels, rows.describe(other).posteriors.argmax(axis=1), rows.weights) < _SAME_LABELS:
            tried += 1
            if rival := _compared(run, other, search.wider or rows):
                return rival
    return None


def _compared(run: Run, other: Run, rows: Subsample) -> Rival | None:
    other = rows.advance(rows.run_from(other.result.parameters, run.settings), 50)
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
