"""A fit or a selection from end to end: the first pass, and then the stages, with a remedy for each diagnosis."""

from collections import deque
from collections.abc import Sequence
from itertools import groupby, product

from distmmcem.engine.rows import Rows
from distmmcem.fitting.checks import warn_if_never_together
from distmmcem.fitting.preparation import Execution, PreparedTable, prepare
from distmmcem.fitting.settings import Settings
from distmmcem.search.budget import Budget, hole_counts
from distmmcem.search.data_facts import for_table
from distmmcem.search.directions import Directions
from distmmcem.search.maxima import model_of
from distmmcem.search.outcome import Outcome
from distmmcem.search.remedies import Remedies
from distmmcem.search.scaling import with_encoding
from distmmcem.search.screening import Screening

_STAGES = Screening.survey, Screening.seek, Screening.finish


def fit_rows(rows: Rows, settings: Settings, seed: int | None, execution: Execution) -> Outcome:
    """A grid of one model."""
    rows = with_encoding(rows, settings, [settings.n_components])
    with prepare(rows, [settings], settings.as_json(), seed, execution) as table:
        directions = Directions(table, settings.n_components, settings.family.factors)
        (screening,) = fit_grids(table, [settings], directions, "bic", full=False)
        return Outcome.of(screening, table)


def fit_grids(
    table: PreparedTable, models: Sequence[Settings], directions: Directions, criterion: str, full: bool
) -> list[Screening]:
    """A grid for each kind of missingness among the `models`. All have one objective, and one budget."""
    models, found = for_table(models, table, directions), table.first_pass
    if any(settings.family.has_pairs for settings in models):
        warn_if_never_together(found, table.rows.encoding.numeric_labels)
    remedies = Remedies(table, models, directions)
    budgets = Budget.for_fit(models, hole_counts(found.sample.cells), found.n_rows)
    models = remedies.beforehand(models)
    while True:
        kinds = groupby(models, lambda settings: settings.family.options().get("missingness"))
        grids = [{model_of(settings): settings for settings in own} for _, own in kinds]
        screenings = [Screening(table, grid, criterion, full, remedies, budgets) for grid in grids]
        jobs = deque(product(_STAGES, screenings))
        while jobs:
            stage, screening = jobs.popleft()
            if (diagnosis := stage(screening)) is None:
                continue
            if diagnosis.ties:
                break
            screening.treat(diagnosis.unsound)
            jobs.extendleft([(stage, screening), (Screening.seek, screening)])
        else:
            return screenings
        models = list(map(remedies.ties.bounded, models))
