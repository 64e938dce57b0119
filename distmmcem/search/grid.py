"""A good maximum for every model of a grid, on the search's sample. Neighbours lend each other starts."""

from collections.abc import Callable
from functools import partial
from itertools import islice

from distmmcem.common.arrays import Integers
from distmmcem.common.progress import current_progress
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.covariance import MODELS
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.equal_weights import EqualWeights
from distmmcem.model.terms.prior import Prior
from distmmcem.search import split_merge
from distmmcem.search.candidates import Search
from distmmcem.search.racing import Budget
from distmmcem.search.spurious import Flaw
from distmmcem.search.subsample import Subsample

Cell = tuple[str, int]
"""A covariance model and a number of components."""

BRIEF = Budget(first_round=4, most_passes=12)  # for one round of one model
_LEADERS = 4  # also get the search of a single fit, with fewer candidates
_MOST_CANDIDATES = 10


def search_grid(
    search: Search, grid: dict[Cell, Settings], criterion: Callable[[Run], float], check: Callable[[], None]
) -> dict[Cell, Run]:
    """`criterion` is lower for better runs. `check` is called after each size, and may end the search by an error."""
    rows = search.rows
    sizes = sorted({size for _, size in grid})
    one_start = next(iter(grid.values())).n_init == 1 or search.is_settled(sizes[-1])
    found: dict[Cell, Run] = {}

    def improve(cells: list[Cell], starts: Callable[[Cell], list[Parameters]]) -> None:
        def winner(cell: Cell) -> Run:
            return search.race([found[cell]] if cell in found else [], starts(cell), grid[cell], BRIEF)[0]

        found.update(zip(cells, rows.map(winner, cells), strict=True))
        check()

    def from_below(partitions: list[Integers], cell: Cell) -> list[Parameters]:
        name, size = cell
        starts = [search.start_from(labels, grid[cell]) for labels in partitions]
        if (smaller := found.get((name, size - 1))) is not None and not one_start:
            starts += islice(search.grown(smaller.result.parameters, search.generator(grid[cell], 2)), 1)
        return starts

    def from_beside_and_above(leaders: list[Run], cell: Cell) -> list[Parameters]:
        name, size = cell
        if size == 1:
            return []
        rivals = [run for run in leaders if run.settings.covariance_type != name]
        nested = [run for run in rivals if grid[cell].family.covariance.contains(run.settings.family.covariance)]
        donors = [*rivals[:1], *sorted(nested, key=lambda run: -run.score.log_likelihood)[:1]]
        starts = list(dict.fromkeys(run.result.parameters for run in donors))
        larger = found.get((name, size + 1))
        return starts + ([] if larger is None else split_merge.merges(larger.result.parameters, 1))

    for size in sizes:
        current_progress().stage(f"Screening models with {size} component(s)")
        cells = [cell for cell in grid if cell[1] == size]
        partitions = search.first_partitions(size, search.generator(grid[cells[0]], 3))
        improve(cells, partial(from_below, list(partitions)))
    if one_start:
        return found
    for size in reversed(sizes):
        current_progress().stage(f"Improving models with {size} component(s)")
        cells = [cell for cell in grid if cell[1] == size]
        leaders = sorted((found[cell] for cell in cells if rows.flaw(found[cell]) == Flaw.NONE), key=criterion)
        improve(cells, partial(from_beside_and_above, leaders))

    current_progress().stage("Improving the leading models")
    leading = sorted(grid, key=lambda cell: (rows.flaw(found[cell]), criterion(found[cell])))[:_LEADERS]
    better = rows.map(lambda cell: search.best(grid[cell], found[cell], _MOST_CANDIDATES)[0], leading)
    found.update(zip(leading, better, strict=True))

    for cell in sorted(grid, key=freedom):
        if (donor := better_inside(cell, found, rows)) is not None:
            start = donor.result.parameters
            while len(start.means) < cell[1]:
                start = split_merge.split(start, int(start.weights.argmax()), search.points.scale, shift=0.2)
            found[cell] = search.race([found[cell]], [start], grid[cell], BRIEF)[0]
    return found


def freedom(cell: Cell) -> tuple[int, int]:
    """Every model comes after those inside it."""
    return cell[1], sum(map("IEV".index, cell[0]))


def is_inside(inner: Settings, outer: Settings) -> bool:
    """Whether every mixture of one model is also one of the other, which can therefore do no worse."""
    if outer.family.find(Prior) or (outer.family.find(EqualWeights) and inner.n_components < outer.n_components):
        return False
    if inner.n_components == 1:  # then equal and variable are the same
        name = inner.covariance_type.replace("V", "E")
        return outer.family.covariance.contains(MODELS[name])
    return inner.n_components <= outer.n_components and outer.family.covariance.contains(inner.family.covariance)


def better_inside(cell: Cell, found: dict[Cell, Run], rows: Subsample) -> Run | None:
    """The best of the sound fits inside a sound one that have a higher likelihood: proof that it missed its maximum."""
    own = found[cell]
    level = own.score.log_likelihood + 1e-6 * own.score.n_rows
    higher = [
        run for run in found.values() if run.score.log_likelihood > level and is_inside(run.settings, own.settings)
    ]
    sound = [run for run in higher if not rows.flaw(run)]
    return None if rows.flaw(own) else max(sound, key=lambda run: run.score.log_likelihood, default=None)
