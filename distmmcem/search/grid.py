"""The walk over a grid: a fair maximum for every model on the lowest rows. Neighbours lend each other starts."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from distmmcem.engine.first_pass import FirstPass
from distmmcem.errors import counted
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.covariance import MODELS
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.equal_weights import EqualWeights
from distmmcem.model.terms.prior import Prior
from distmmcem.search.budget import Budget
from distmmcem.search.maxima import Model, Search
from distmmcem.search.race import BRIEF
from distmmcem.search.starts import NO_SEED, generator_for

Grid = dict[Model, Settings]
"""It ascends in size."""
_PATIENCE = 2  # sizes in a row that are worse than a smaller one


def walk(
    search: Search, grid: Grid, criterion: Callable[[Run], float], budget: Budget, sparing: bool
) -> Iterator[dict[Model, Run]]:
    """The runs so far, after each size: upwards, and then down while the budget lasts. It does not depend on the seed.

    If `sparing`, a covariance model gains components only for as long as that pays, and there is no way down.
    """
    rows, starts, found = search.rows, search.starts, dict[Model, Run]()
    sizes = sorted({size for _, size in grid})
    one_start = next(iter(grid.values())).n_init == 1 or starts.is_settled(sizes[-1])

    def rank(run: Run) -> tuple[int, float]:
        return rows.flaw(run), criterion(run)

    def still_pays(name: str) -> bool:
        ranks = [rank(run) for model, run in found.items() if model[0] == name]
        return len(ranks) <= _PATIENCE or min(ranks[-_PATIENCE:]) < min(ranks[:-_PATIENCE])

    def from_below(firsts: dict[Model, list[Parameters]], model: Model) -> list[Parameters]:
        (name, size), entries = model, firsts[model]
        if (smaller := found.get((name, size - 1))) is not None and not one_start:
            entries += islice(starts.grown(smaller.result.parameters, generator_for(grid[model], NO_SEED, 2)), 1)
        return entries

    def from_beside_and_above(leaders: list[Run], model: Model) -> list[Parameters]:
        name, size = model
        rivals = [run for run in leaders if run.settings.covariance_type != name]
        nested = [run for run in rivals if grid[model].family.covariance.contains(run.settings.family.covariance)]
        donors = [*rivals[:1], *sorted(nested, key=lambda run: -run.score.log_likelihood)[:1]]
        entries = list(dict.fromkeys(run.result.parameters for run in donors))
        larger = found.get((name, size + 1))
        return entries + ([] if larger is None else starts.shrunk(larger.result.parameters, 1))

    def improve(models: list[Model], entries: Callable[[Model], list[Parameters]]) -> None:
        def winner(model: Model) -> Run:
            known = [found[model]] if model in found else []
            return search.race(known, entries(model), grid[model], BRIEF, budget.unlimited())[0]

        found.update(zip(models, rows.map(winner, models), strict=True))

    for size in sizes:
        if models := [model for model in grid if model[1] == size and (not sparing or still_pays(model[0]))]:
            budget.tell(f"Screening {counted(len(models), 'model')} with {counted(size, 'component')}")
            firsts = search.first_starts([grid[model] for model in models], budget.share(1 / len(sizes)))
            improve(models, partial(from_below, dict(zip(models, firsts, strict=True))))
            yield found
    for size in reversed(sizes):
        if size > 1 and budget.left and not (one_start or sparing):
            budget.tell(f"Improving the models with {size} components")
            models = [model for model in found if model[1] == size]
            leaders = sorted((found[model] for model in models if not rows.flaw(found[model])), key=criterion)
            improve(models, partial(from_beside_and_above, leaders))
            yield found


def mend_order(search: Search, found: dict[Model, Run], budget: Budget) -> dict[Model, Run]:
    """A sound model that does worse than one inside it has missed its maximum, and starts again from that one.

    Returns those that did.
    """
    found, mended, rows = dict(found), {}, search.rows
    for model in sorted(found, key=freedom):
        own = found[model]
        level = own.score.log_likelihood + 1e-6 * own.score.n_rows
        higher = [
            run for run in found.values() if run.score.log_likelihood > level and is_inside(run.settings, own.settings)
        ]
        if (sound := [run for run in higher if not rows.flaw(run)]) and not rows.flaw(own):
            start = max(sound, key=lambda run: run.score.log_likelihood).result.parameters
            while len(start.means) < model[1]:
                start = own.settings.component.split(
                    start, int(start.weights.argmax()), search.starts.points.scale, shift=0.2
                )
            found[model] = mended[model] = search.race([own], [start], own.settings, BRIEF, budget.unlimited())[0]
    return mended


def freedom(model: Model) -> tuple[int, int]:
    """Every model comes after those inside it."""
    return model[1], sum(map("IEV".index, model[0]))


def is_inside(inner: Settings, outer: Settings) -> bool:
    """Whether every mixture of one model is also one of the other, which can therefore do no worse."""
    if outer.family.find(Prior) or (outer.family.find(EqualWeights) and inner.n_components < outer.n_components):
        return False
    if inner.n_components == 1:  # then equal and variable are the same
        name = inner.covariance_type.replace("V", "E")
        return outer.family.covariance.contains(MODELS[name])
    return inner.n_components <= outer.n_components and outer.family.covariance.contains(inner.family.covariance)


def neighbours(model: Model, grid: Grid) -> list[Model]:
    """The same with a component fewer and with one more, and the freest of the same size."""
    name, size = model
    freest = max((other for other in grid if other[1] == size), key=freedom)
    return [other for other in ((name, size - 1), (name, size + 1), freest) if other != model and other in grid]


def unfittable(grid: Grid, found: FirstPass, sparing: bool) -> dict[Model, str]:
    """The statuses of the models that cannot be started; and if `sparing`, of those that the rows cannot support."""
    smallest = next(settings for settings in grid.values() if settings.n_components >= settings.family.n_classes)
    most, noun = len(found.distinct), "rows"  # that count stops just past what was asked for
    if found.complete is not None:
        most, noun = len(np.unique(found.complete.cells, axis=0)) - 1, "complete rows"
        if smallest.n_components > most:
            raise ValueError(
                f"init='complete_cases' needs more distinct complete rows than components, and the data has "
                f"{most + 1}. Use init='auto', which needs none."
            )
    failed = {model: f"failed: too few distinct {noun}" for model in grid if model[1] > most}
    failed |= {model: "failed: fewer components than labels" for model in grid if model[1] < smallest.family.n_classes}
    if not sparing or smallest.family.find(Prior) or smallest.family.factors:
        return failed
    most = max(smallest.n_components, found.n_rows // (2 * (len(found.lowest) + 1)))
    too_rich = [model for model in grid if model[0].endswith("V") and model[1] > most]
    return dict.fromkeys(too_rich, "left out: too few rows for each component to have its own orientation") | failed
