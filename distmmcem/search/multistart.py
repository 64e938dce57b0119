"""One model from end to end: the first pass, the search for a start, and EM on all rows."""

from dataclasses import replace
from itertools import islice

from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.loop import iterate
from distmmcem.fitting.preparation import Execution, prepare
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.search.data_facts import for_table
from distmmcem.search.starts import find_starts


def fit_rows(rows: Rows, settings: Settings, seed: int | None, execution: Execution) -> Fit:
    """If a fit collapses, the next sound start is tried."""
    progress = current_progress()
    with prepare(rows, [settings], settings.as_json(), seed, execution) as table:
        (settings,) = for_table([settings], table)
        attempts = table.checkpoint.runs([settings])
        means = None if settings.means_init is None else settings.means_init - table.origin
        starts = find_starts(replace(settings, means_init=means), table.first_pass, table.floor, table.seed)
        starts = islice(starts, len(attempts), None)
        while True:
            if attempts:
                progress.stage("Fitting")
                for (run,) in iterate(attempts[-1:], table.passes, table.floor, table.seed):
                    attempts[-1] = run
                    table.checkpoint.save(attempts)
                    progress.iteration(len(run.history), run.score.log_likelihood)
                if not attempts[-1].result.degenerate:
                    return table.conclude(attempts[-1])
            progress.stage("Finding a start")
            if (start := next(starts, None)) is None:
                return table.conclude(attempts[0])
            attempts.append(Run.starting_at(start, settings))
