"""`select_model`: choose the number of components and the covariance model."""

import heapq
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from distmmcem.arguments import rows_of, table_to_fit
from distmmcem.engine.survey import Survey
from distmmcem.errors import SelectionWarning, listed
from distmmcem.estimator import GaussianMixture
from distmmcem.fitting.contest import Contest, Verdict
from distmmcem.fitting.grid import Cell
from distmmcem.fitting.groundwork import Rows, lay_groundwork
from distmmcem.fitting.options import one_of, resolve_seed, whole_number
from distmmcem.fitting.result import Fit
from distmmcem.fitting.settings import MOST_COVARIANCE_CELLS, Settings
from distmmcem.fitting.standings import Standing
from distmmcem.model.covariance import MODELS, find_model

CRITERIA = ("bic", "icl", "aic")
_FOR_ONE_MODEL = ("covariance_type", "weights_init", "means_init", "covariances_init")


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """`best` is the winner, fitted to all rows. `table` has a row for every model, the best first."""

    best: GaussianMixture
    table: pd.DataFrame
    criterion: str

    def __repr__(self) -> str:
        leaders = self.table.head(10).to_string(index=False, float_format="{:.2f}".format)
        return f"The best of {len(self.table)} models by {self.criterion.upper()} (lower is better):\n{leaders}"


def select_model(
    X: Any,
    n_components: int | Iterable[int] = range(1, 10),
    covariance_types: str | Iterable[str] | None = None,
    criterion: str = "bic",
    search: str = "auto",
    *,
    sample_weight: Any = None,
    labels: Any = None,
    **options: Any,
) -> Selection:
    """Fit a grid of models, which share their passes over the data, and return the best with a table of all.

    Parameters
    ----------
    X
        A table from `open_table`, or anything that it accepts.
    n_components
        The numbers of components to try.
    covariance_types
        The covariance models to try. By default all 14, or "E" and "V" for one column.
    criterion
        "bic", "icl" or "aic". Lower is better. A degenerate fit never wins over a sound one.
    search
        "auto" screens on a sample and fits only the contenders to all rows; the other rows of the table hold
        figures projected to all rows, and their `n_rows` is the sample's. "full" fits every model to all rows.
    sample_weight, labels
        As in `GaussianMixture.fit`.
    **options
        For `GaussianMixture`, such as `method`, `random_state` or `checkpoint`. `missingness` may be a list, to
        compare kinds; the table's ignorable rows then include a term for the holes, as the others do.
    """
    if wrong := [name for name in _FOR_ONE_MODEL if name in options]:
        raise ValueError(f"{listed(wrong)} is for a single fit. Leave it out; covariance_types= lists the models.")
    template = GaussianMixture(**options)
    one_of("criterion", criterion, CRITERIA)
    one_of("search", search, ("auto", "full"))
    with template._conditions().progress:
        rows = rows_of(table_to_fit(X), sample_weight, labels)
    found = choose(template, rows, n_components, covariance_types, criterion, search)
    found.best._warn_if_doubtful()

    possible = found.table["n_components"][~found.table["status"].str.contains("labels")]
    size, fewest = found.best.n_components, max(1, len(found.best._fit.labelled))
    if possible.nunique() > 1 and size in {possible.min(), possible.max()} - {fewest}:
        warnings.warn(
            f"The best model has {size} components, at the edge of the range that was tried. "
            f"Try {'more' if size == possible.max() else 'fewer'} with n_components=.",
            SelectionWarning,
            stacklevel=2,
        )
    return found


def choose(
    template: GaussianMixture, rows: Rows, n_components: Any, covariance_types: Any, criterion: str, search: str
) -> Selection:
    """The `template` has the other options, and becomes the winner."""
    # An iterator of sizes or models is used up by the first grid.
    n_components, covariance_types = (
        list(each) if isinstance(each, Iterator) else each for each in (n_components, covariance_types)
    )
    given: Any = template.missingness
    kinds = list(dict.fromkeys(given)) if isinstance(given, list | tuple) and given else [given]
    n_columns = rows.table.shape[1]
    grids = [
        _make_grid(template.set_params(missingness=kind), n_components, covariance_types, n_columns) for kind in kinds
    ]
    models = [settings for grid in grids for settings in grid.values()]
    names, sizes = (list(dict.fromkeys(part)) for part in zip(*grids[0], strict=True))
    task = models[0].as_json() | {
        "n_components": sizes,
        "covariance_type": names,
        "criterion": criterion,
        "search": search,
    }
    task |= {"missingness": kinds} if len(kinds) > 1 else {}

    with lay_groundwork(rows, models, task, resolve_seed(template.random_state), template._conditions()) as ground:
        verdicts = [Contest(ground, grid, criterion, everything=search == "full").decide() for grid in grids]
    survey = ground.survey if len(kinds) > 1 else None
    by_kind = [_entries(grid, verdict, survey) for grid, verdict in zip(grids, verdicts, strict=True)]
    entries = list(heapq.merge(*by_kind, key=lambda entry: entry.rank(criterion)))
    table = [entry.as_row(n_columns, kinds != ["ignorable"]) for entry in entries]
    won = entries[0].settings
    best = template.set_params(
        n_components=won.n_components, covariance_type=won.covariance_type, missingness=won.missingness, checkpoint=None
    )
    best._adopt(replace(entries[0].best_of_kind, selection={"criterion": criterion, "table": table}))
    return Selection(best, as_frame(table), criterion)


class _Entry(NamedTuple):
    settings: Settings
    standing: Standing | None  # None if it could not be fitted
    status: str
    best_of_kind: Fit

    def rank(self, criterion: str) -> tuple[float, float]:
        if self.standing is None:
            return math.inf, 0.0
        return self.standing.flaw, round(self.standing.value(criterion) / self.standing.score.n_rows, 8)

    def as_row(self, n_columns: int, with_missingness: bool) -> dict[str, Any]:
        """Plain values, with None for the figures of a model that failed."""
        settings, standing = self.settings, self.standing
        n_rows = float(standing.n_rows) if standing else 0.0
        return {
            "covariance_type": settings.covariance_type,
            "n_components": settings.n_components,
            **({"missingness": settings.missingness} if with_missingness else {}),
            "log_likelihood": standing.score.log_likelihood if standing else None,
            "n_parameters": standing.n_parameters if standing else settings.n_parameters(n_columns),
            **{each: standing.value(each) if standing else None for each in CRITERIA},
            "n_rows": int(n_rows) if n_rows.is_integer() else n_rows,
            "status": self.status,
        }


def _entries(grid: dict[Cell, Settings], verdict: Verdict, survey: Survey | None) -> Iterator[_Entry]:
    """The best first. With a `survey`, the holes count in the figures of ignorable fits too."""
    for cell, status in verdict.statuses.items():
        standing = verdict.standings.get(cell)
        if standing and survey and grid[cell].missingness == "ignorable":
            standing = standing.with_holes(survey)
        yield _Entry(grid[cell], standing, status, verdict.best)


def _make_grid(
    template: GaussianMixture, n_components: Any, covariance_types: Any, n_columns: int
) -> dict[Cell, Settings]:
    if covariance_types is None:
        covariance_types = [name for name in MODELS if len(name) == (1 if n_columns == 1 else 3)]
    names = [covariance_types] if isinstance(covariance_types, str) else covariance_types
    names = list(dict.fromkeys(find_model(name, n_columns).name for name in names))
    sizes = [n_components] if isinstance(n_components, numbers.Number | str) else n_components
    sizes = sorted({whole_number("n_components", size, 1) for size in sizes})
    if not names or not sizes:
        raise ValueError("The grid is empty. Give at least one value each for n_components and covariance_types.")
    largest = Settings.of(vars(template) | {"n_components": sizes[-1]}, n_columns)
    if (n_entries := len(names) * sum(sizes) * n_columns**2) > MOST_COVARIANCE_CELLS:
        raise ValueError(
            f"The models of this grid have {n_entries:,} covariance entries between them; the limit is "
            f"{MOST_COVARIANCE_CELLS:,}. Try fewer with n_components= and covariance_types=."
        )
    return {(name, size): replace(largest, n_components=size, covariance_type=name) for size in sizes for name in names}


def as_frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows).astype(dict.fromkeys(["log_likelihood", *CRITERIA], float))
