"""Model selection from end to end: the grids, one for each kind of missingness, and the table of their models."""

import heapq
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from distmmcem.common.arrays import Json
from distmmcem.common.validation import whole_number
from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.rows import Rows
from distmmcem.fitting.fit import Comparison, Fit
from distmmcem.fitting.preparation import Execution, prepare
from distmmcem.fitting.settings import MOST_COVARIANCE_CELLS, Settings
from distmmcem.model.covariance import MODELS, find_model
from distmmcem.model.criteria import CRITERIA, relative_entropy
from distmmcem.model.terms.least_variance import LeastVariance
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.fit import fit_grids
from distmmcem.search.grid import Grid
from distmmcem.search.outcome import Outcome
from distmmcem.search.projection import Projection
from distmmcem.search.samples import Flaw, Subsample
from distmmcem.search.scaling import with_encoding
from distmmcem.search.screening import Screening

_ENTROPY_ROWS = 10_000


def make_grids(
    options: Mapping[str, object], n_components: object, covariance_types: object, n_columns: int
) -> dict[str, Grid]:
    """By missingness, of which the estimator's `options` may list several kinds. Each grid ascends in size."""
    if covariance_types is None:  # without numeric columns, all are one
        covariance_types = [name for name in MODELS if len(name) == (1 if n_columns == 1 else 3)]
    names = list(dict.fromkeys(find_model(name, n_columns).name for name in _one_or_several(covariance_types)))
    sizes = checked_sizes(n_components)
    if not names or not sizes:
        raise ValueError("The grid is empty. Give at least one value each for n_components and covariance_types.")
    given, grids = options["missingness"], {}
    for kind in given if isinstance(given, list | tuple) and given else [given]:
        largest = Settings.of({**options, "n_components": sizes[-1], "missingness": kind}, n_columns)
        terms = largest.family.terms
        grids[str(kind)] = {(name, size): largest.for_model(name, size, *terms) for size in sizes for name in names}
    if (n_entries := len(names) * sum(sizes) * n_columns**2) > MOST_COVARIANCE_CELLS:
        raise ValueError(
            f"The models of this grid have {n_entries:,} covariance entries between them; the limit is "
            f"{MOST_COVARIANCE_CELLS:,}. Try fewer with n_components= and covariance_types=."
        )
    return grids


def checked_sizes(n_components: object) -> list[int]:
    return sorted({whole_number("n_components", size, 1) for size in _one_or_several(n_components)})


def select(
    rows: Rows, grids: dict[str, Grid], criterion: str, search: str, seed: int | None, execution: Execution
) -> tuple[Outcome, list[Fit | None]]:
    """The winner, with the table of all as its `selection`; and the fit of each row of that which has one."""
    models, kinds = [settings for grid in grids.values() for settings in grid.values()], list(grids)
    names, sizes = (list(dict.fromkeys(part)) for part in zip(*grids[kinds[0]], strict=True))
    task = models[0].as_json() | {"n_components": sizes, "covariance_type": names}
    task |= {"criterion": criterion, "search": search} | ({"missingness": kinds} if len(kinds) > 1 else {})

    with prepare(with_encoding(rows, models[0], sizes), models, task, seed, execution) as table:
        screenings, remedies = fit_grids(table, models, criterion, full=search == "full")
        first_pass = table.first_pass if len(kinds) > 1 else None
        by_kind = [_entries(kind, grids[kind], own, first_pass) for kind, own in zip(kinds, screenings, strict=True)]
        entries = list(heapq.merge(*by_kind, key=lambda entry: entry.rank(criterion)))
        outcome = Outcome.of(screenings[kinds.index(entries[0].missingness)], table, remedies)
        sample = Subsample.of(table.first_pass.sample.trimmed(_ENTROPY_ROWS), table.floor)
        compared = [entry.as_row(sample, kinds != ["ignorable"]) for entry in entries]
        fits = [table.conclude(entry.projection.projected_run) if entry.projection else None for entry in entries]
    for name, kind in {"weak_prior": WeakPrior, "least_variance": LeastVariance}.items():
        if any(
            flags := [
                entry.settings.family.find(kind) is not None and entry.projection is not None for entry in entries
            ]
        ):
            compared = [row | {name: flag} for row, flag in zip(compared, flags, strict=True)]
    return outcome._replace(fit=replace(outcome.fit, selection=Comparison(criterion, compared))), fits


class _Entry(NamedTuple):
    missingness: str
    settings: Settings
    projection: Projection | None  # None if it could not be fitted
    status: str
    replications: tuple[int, int] = 0, 0

    def rank(self, criterion: str) -> tuple[float, float]:
        if self.projection is None:
            return math.inf, 0.0
        return self.projection.flaw, round(self.projection.value(criterion) / self.projection.score.n_rows, 8)

    def as_row(self, sample: Subsample, with_missingness: bool) -> Json:
        """Plain values, with None for the figures of a model that failed."""
        settings, found = self.settings, self.projection
        n_rows = float(found.n_rows) if found else 0.0
        return {
            "covariance_type": settings.covariance_type,
            "n_components": settings.n_components,
            **({"missingness": self.missingness} if with_missingness else {}),
            "log_likelihood": found.score.log_likelihood if found else None,
            "n_parameters": found.n_parameters if found else settings.family.n_parameters(sample.cells.shape[1]),
            **{each: found.value(each) if found else None for each in CRITERIA},
            "n_rows": int(n_rows) if n_rows.is_integer() else n_rows,
            "status": self.status,
            "sabic": found.value("sabic") if found else None,
            "entropy": relative_entropy(sample.describe(found.run).posteriors, sample.weights) if found else None,
            "smallest_share": float(found.run.result.parameters.weights.min()) if found else None,
            "n_starts": self.replications[0],
            "n_reached": self.replications[1],
        }


def _entries(kind: str, grid: Grid, screening: Screening, first_pass: FirstPass | None) -> Iterator[_Entry]:
    """The best first. Given the `first_pass`, the holes count in the figures of ignorable fits too."""
    projections = screening.on_one_scale()
    for model in screening.ranking():
        own = projections[model]
        own = own.with_holes(first_pass) if first_pass and not grid[model].family.models_holes else own
        yield _Entry(kind, own.run.settings, own, _status(own), screening.replications(model))
    for model, status in screening.statuses.items():
        yield _Entry(kind, grid[model], None, status)


def _status(projection: Projection) -> str:
    if projection.flaw == Flaw.DEGENERATE:
        return "degenerate: a component collapsed or is empty"
    if projection.flaw == Flaw.TIED:
        return "spurious: a component rests on tied values"
    if projection.flaw == Flaw.SPURIOUS:
        return "spurious: a component rests on a few rows that lie almost in a plane"
    if projection.subsamples:
        return "screened"
    if projection.run.converged:
        return "ok"
    return "not converged" if projection.run.finished else "stopped: too far behind"


def _one_or_several(given: object) -> Iterable[object]:
    return given if isinstance(given, Iterable) and not isinstance(given, str | numbers.Number) else [given]
