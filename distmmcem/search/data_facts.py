"""What the terms take from a table. It is here because one Gaussian, like any fit, needs a start."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.settings import Settings
from distmmcem.model.holes import hole_groups
from distmmcem.model.terms.base import DataFacts
from distmmcem.search.candidates import Search
from distmmcem.search.starts import best_starts, first_race

_MOST_STEPS = 20


def for_table(models: Sequence[Settings], table: PreparedTable) -> list[Settings]:
    """The same models, with terms that have seen the data."""
    found = table.first_pass
    moments = cache(partial(_moments, models[0], table))
    facts = DataFacts(
        table.rows.encoding,
        tuple(map(str, table.rows.encoding.numeric_labels)),
        table.origin,
        found.lowest,
        found.highest,
        found.labelled[: found.n_classes],
        found.labelled_empty,
        () if table.checkpoint.is_version_1 or not found.both_missing.size else hole_groups(found.both_missing),
        moments,
    )
    return [replace(settings, family=settings.family.for_data(facts)) for settings in models]


def _moments(settings: Settings, table: PreparedTable, diagonal: bool) -> tuple[Floats, Floats]:
    """The data's mean and covariance, from one Gaussian. If that collapses, the columns are taken as independent."""
    current_progress().stage("Scaling the prior")
    exact = replace(settings, method="exact", patience=1, tol=1e-8, max_iter=_MOST_STEPS, init="auto")
    exact = replace(exact, weights_init=None, means_init=None, covariances_init=None)
    for name in ("VVI",) if diagonal else ("VVV", "VVI"):
        single = exact.for_model(name, 1)
        search = Search(single, table.first_pass, table.floor, 0)
        start = best_starts(search, first_race(search, single), table)[0]
        *_, (run,) = table.iterate([table.start(start, single)])
        if not run.result.degenerate:
            break
    n_rows = max(run.score.n_rows, 2.0)
    return run.result.parameters.means[0], run.result.parameters.covariances[0] * n_rows / (n_rows - 1)
