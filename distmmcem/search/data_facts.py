"""What the terms take from a table. It is here because one Gaussian, like any fit, needs a start."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.settings import Settings
from distmmcem.model.holes import hole_groups
from distmmcem.model.in_place import without_constants
from distmmcem.model.terms.base import DataFacts
from distmmcem.model.validation import checked_covariances
from distmmcem.search.budget import Budget
from distmmcem.search.directions import Directions
from distmmcem.search.ladder import Ladder
from distmmcem.search.maxima import Search
from distmmcem.search.starts import NO_SEED

_MOST_STEPS = 20


def for_table(models: Sequence[Settings], table: PreparedTable, directions: Directions) -> list[Settings]:
    """The same models, without any constant columns, and with terms that have seen the data."""
    found, encoding = table.first_pass, table.rows.encoding
    if encoding.constants:
        models = [Settings.of(without_constants(each.as_json(), encoding), len(encoding.numeric)) for each in models]
    if (given := models[0].covariances_init) is not None:
        checked_covariances("covariances_init", given, len(given), len(encoding.numeric))  # only constants have none
    moments = cache(partial(_moments, models[0], table))
    facts = DataFacts(
        table.rows.encoding,
        tuple(map(str, table.rows.encoding.numeric_labels)),
        table.origin,
        found.lowest,
        found.highest,
        found.labelled[: found.n_classes],
        found.labelled_empty,
        () if table.checkpoint.is_plain or not found.both_missing.size else hole_groups(found.both_missing),
        moments,
        lambda: directions.term,
    )
    return [replace(settings, family=settings.family.for_data(facts)) for settings in models]


def _moments(settings: Settings, table: PreparedTable, diagonal: bool) -> tuple[Floats, Floats]:
    """The data's mean and covariance, from one Gaussian. If that collapses, the columns are taken as independent."""
    current_progress().stage("Scaling the prior")
    exact = replace(settings, method="exact", patience=1, tol=1e-8, max_iter=_MOST_STEPS, init="auto")
    exact = replace(exact, weights_init=None, means_init=None, covariances_init=None)
    for name in ("VVI",) if diagonal else ("VVV", "VVI"):
        single = exact.for_model(name, 1)
        search = Search(Ladder(single, table.first_pass, table.floor))
        start = search.refined(search.best(single, NO_SEED, Budget()), NO_SEED, Budget()).runs[0].result.parameters
        *_, (run,) = table.iterate([table.start(start, single)])
        if not run.result.degenerate:
            break
    n_rows = max(run.score.n_rows, 2.0)
    return run.result.parameters.means[0], run.result.parameters.average_covariance * n_rows / (n_rows - 1)
