"""One model from end to end: the first pass, the search for a start, and EM on all rows."""

from dataclasses import replace

from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.fitting.preparation import Execution, PreparedTable, prepare
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.search.candidates import Search
from distmmcem.search.data_facts import for_table
from distmmcem.search.outcome import Outcome
from distmmcem.search.safeguards import RestsOnTiesError, Safeguards
from distmmcem.search.scaling import with_encoding
from distmmcem.search.starts import best_starts, first_race, require_enough_complete_rows


def fit_rows(rows: Rows, settings: Settings, seed: int | None, execution: Execution) -> Outcome:
    """Whatever shows that a safeguard is needed, on the sample or on all rows, the fit begins again with it."""
    rows = with_encoding(rows, settings, [settings.n_components])
    with prepare(rows, [settings], settings.as_json(), seed, execution) as table:
        (settings,) = for_table([settings], table)
        safeguards, search = Safeguards(table, settings, alone=True), None
        if safeguards.is_unbounded(settings):
            settings = safeguards.with_resolution(settings)
        if not settings.start_is_given:
            current_progress().stage("Finding a start")
            require_enough_complete_rows(settings, table.first_pass)
            search = Search(settings, table.first_pass, table.floor, table.seed)
        while True:
            try:
                run = _first_sound(_find_starts(settings, table, safeguards, search), settings, table)
                twins = search and safeguards.has_twins_for_ties(
                    run, search.collapsed.get(settings.family), search.rows.size
                )
                if twins or safeguards.rests_on_ties(run):
                    raise RestsOnTiesError
            except RestsOnTiesError:
                settings = safeguards.with_resolution(settings)
                continue
            if search is None or not safeguards.is_wild(run):
                return Outcome.of(run, table, safeguards, search)
            settings = safeguards.with_weak_prior(settings)


def _find_starts(
    settings: Settings, table: PreparedTable, safeguards: Safeguards, search: Search | None
) -> list[Parameters]:
    weights, covariances = settings.weights_init, settings.covariances_init
    means = None if settings.means_init is None else settings.means_init - table.origin
    if search is None:
        assert weights is not None
        assert means is not None
        assert covariances is not None
        return [Parameters(weights / weights.sum(), means, covariances)]
    current_progress().stage("Finding a start")
    leader, *others = runs = first_race(search, replace(settings, means_init=means))
    collapsed = [run for run in others if run.result.degenerate][:3]
    if safeguards.rests_on_ties(leader) or safeguards.is_beaten_by_heap(
        leader, collapsed, search.rows, lambda run: -2 * run.score.objective
    ):
        raise RestsOnTiesError
    return best_starts(search, runs, table, safeguards)


def _first_sound(starts: list[Parameters], settings: Settings, table: PreparedTable) -> Run:
    """EM on all rows from each start in turn, until one does not collapse. Failing that, the first."""
    progress, attempts = current_progress(), table.resumed([settings])
    for place in range(max(len(starts), len(attempts))):
        progress.stage("Fitting")
        if place == len(attempts):
            attempts.append(table.start(starts[place], settings))
        for (run,) in table.iterate([attempts[place]]):
            attempts[place] = run
            table.save(attempts)
            progress.iteration(len(run.history), run.score.log_likelihood)
        if not attempts[place].result.degenerate:
            return attempts[place]
    return attempts[0]
