"""Model selection from end to end: a grid for each kind of missingness and number of factors, and their table."""

import heapq
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import groupby, product
from typing import NamedTuple

from distmmcem.common.arrays import Json
from distmmcem.common.validation import whole_number
from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.rows import Rows
from distmmcem.fitting.fit import Comparison, Fit
from distmmcem.fitting.preparation import Execution, PreparedTable, prepare
from distmmcem.fitting.settings import MOST_COVARIANCE_CELLS, Settings
from distmmcem.model.covariance import MODELS, find_model
from distmmcem.model.criteria import CRITERIA, relative_entropy
from distmmcem.model.factors.covariance import general_twin
from distmmcem.model.terms.factors import CommonFactors
from distmmcem.model.terms.least_variance import LeastVariance
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.directions import MOST_PAIRED, Directions
from distmmcem.search.fit import fit_grids
from distmmcem.search.grid import Grid
from distmmcem.search.outcome import Outcome
from distmmcem.search.projection import Projection
from distmmcem.search.samples import Flaw, Subsample
from distmmcem.search.scaling import with_encoding
from distmmcem.search.screening import Screening

_ENTROPY_ROWS = 10_000


class Kind(NamedTuple):
    """What the models of one grid have in common, of all that a selection can compare."""

    missingness: str
    n_factors: int | str | None


Grids = dict[Kind, Grid]


def make_grids(options: Mapping[str, object], n_components: object, covariance_types: object, n_columns: int) -> Grids:
    """The estimator's `options` may list several kinds of missingness, and several numbers of factors."""
    if covariance_types is None:  # without numeric columns, all are one
        covariance_types = [name for name in MODELS if len(name) == (1 if n_columns == 1 else 3)]
    asked = [find_model(name, n_columns) for name in _one_or_several(covariance_types)]
    if not (sizes := checked_sizes(n_components)) or not asked:
        raise ValueError("The grid is empty. Give at least one value each for n_components and covariance_types.")
    grids = {}
    for n_factors, missingness in product(_listed(options["n_factors"]), _listed(options["missingness"])):
        own = {"n_components": sizes[-1], "missingness": missingness, "n_factors": n_factors}
        largest = Settings.of({**options, **own}, n_columns)
        term, terms = largest.family.factors, largest.family.terms
        names = dict.fromkeys((general_twin(model) if term else model).name for model in asked)
        grids[Kind(str(missingness), term.given if term else None)] = {
            (name, size): largest.for_model(name, size, *terms) for size in sizes for name in names
        }
    return grids


def checked_sizes(n_components: object) -> list[int]:
    return sorted({whole_number("n_components", size, 1) for size in _one_or_several(n_components)})


def select(
    rows: Rows,
    grids: Grids,
    criterion: str,
    search: str,
    seed: int | None,
    execution: Execution,
    if_suited: Grids | None = None,
) -> tuple[Outcome, list[Fit | None]]:
    """The winner, with the table of all as its `selection`; and the fit of each row of that which has one.

    The grids on factors that are given as `if_suited` take the place of the plain `grids` where the table suits them.
    """
    n_columns, task = len(rows.encoding.numeric), _task_of(grids) | {"criterion": criterion, "search": search}
    if if_suited is None:
        _require_affordable(grids, n_columns)
    models = _models_of(if_suited if if_suited and n_columns > MOST_PAIRED else grids)
    rows = with_encoding(rows, _models_of(if_suited or grids)[0], sorted({each.n_components for each in models}))
    with prepare(rows, models, task, seed, execution) as table:
        directions = cache(partial(_directions, table, models[-1].n_components, models[0]))
        if if_suited and not table.checkpoint.is_inherited and directions("auto").suit_factors:
            grids = if_suited
        _require_affordable(grids, n_columns)
        screenings: dict[Kind, Screening] = {}
        for n_factors, group in groupby(grids, lambda kind: kind.n_factors):
            own = {kind: grids[kind] for kind in group}
            found = fit_grids(table, _models_of(own), directions(n_factors or "auto"), criterion, search == "full")
            screenings |= zip(own, found, strict=True)
        first_pass = table.first_pass if len({kind.missingness for kind in grids}) > 1 else None
        by_kind = [_entries(kind, own, first_pass) for kind, own in screenings.items()]
        entries = list(heapq.merge(*by_kind, key=lambda entry: entry.rank(criterion)))
        outcome = Outcome.of(screenings[entries[0].kind], table)
        sample = Subsample.of(table.first_pass.sample.trimmed(_ENTROPY_ROWS), table.floor)
        compared = [entry.as_row(sample, grids) for entry in entries]
        fits = [table.conclude(entry.projection.projected_run) if entry.projection else None for entry in entries]
    for name, kind in {"weak_prior": WeakPrior, "least_variance": LeastVariance}.items():
        flags = [entry.settings.family.find(kind) is not None and entry.projection is not None for entry in entries]
        if any(flags):
            compared = [row | {name: flag} for row, flag in zip(compared, flags, strict=True)]
    return outcome._replace(fit=replace(outcome.fit, selection=Comparison(criterion, compared))), fits


def _models_of(grids: Grids) -> list[Settings]:
    return [settings for grid in grids.values() for settings in grid.values()]


def _task_of(grids: Grids) -> Json:
    """What a checkpoint must have been made for."""
    names, sizes = (list(dict.fromkeys(part)) for part in zip(*next(iter(grids.values())), strict=True))
    kinds = {name: list(dict.fromkeys(getattr(kind, name) for kind in grids)) for name in Kind._fields}
    several = {name: values for name, values in kinds.items() if len(values) > 1}
    return _models_of(grids)[0].as_json() | {"n_components": sizes, "covariance_type": names} | several


def _directions(table: PreparedTable, n_components: int, settings: Settings, n_factors: int | str) -> Directions:
    return Directions(table, n_components, CommonFactors.asked(n_factors, settings.family.options()))


def _require_affordable(grids: Grids, n_columns: int) -> None:
    for grid in (grid for kind, grid in grids.items() if kind.n_factors is None):
        if (n_entries := sum(size for _, size in grid) * n_columns**2) > MOST_COVARIANCE_CELLS:
            raise ValueError(
                f"The models of this grid have {n_entries:,} covariance entries between them; the limit is "
                f"{MOST_COVARIANCE_CELLS:,}. Use n_factors='auto', or try fewer with n_components= and "
                "covariance_types=."
            )


class _Entry(NamedTuple):
    kind: Kind
    settings: Settings
    projection: Projection | None  # None if it could not be fitted
    status: str
    replications: tuple[int, int] = 0, 0

    def rank(self, criterion: str) -> tuple[float, float]:
        if self.projection is None:
            return math.inf, 0.0
        return self.projection.flaw, round(self.projection.value(criterion) / self.projection.score.n_rows, 8)

    def as_row(self, sample: Subsample, grids: Grids) -> Json:
        """Plain values, with None for the figures of a model that failed."""
        settings, found, term = self.settings, self.projection, self.settings.family.factors
        n_rows = float(found.n_rows) if found else 0.0
        return {
            "covariance_type": settings.covariance_type,
            "n_components": settings.n_components,
            **({"n_factors": term and term.count} if any(kind.n_factors for kind in grids) else {}),
            **({"missingness": self.kind.missingness} if any(kind[0] != "ignorable" for kind in grids) else {}),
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


def _entries(kind: Kind, screening: Screening, first_pass: FirstPass | None) -> Iterator[_Entry]:
    """The best first. Given the `first_pass`, the holes count in the figures of ignorable fits too."""
    projections, grid = screening.on_one_scale(), screening.models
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


def _listed(given: object) -> Iterable[object]:
    return given if isinstance(given, list | tuple | range) and given else [given]
