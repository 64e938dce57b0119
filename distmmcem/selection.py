"""`select_model`: choose the number of components and the covariance model."""

import numbers
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from distmmcem.arguments import row_weights, table_to_fit
from distmmcem.errors import SelectionWarning, listed
from distmmcem.estimator import GaussianMixture
from distmmcem.fitting.contest import Contest, Verdict
from distmmcem.fitting.fit import lay_groundwork
from distmmcem.fitting.grid import Cell
from distmmcem.fitting.settings import MOST_COVARIANCE_CELLS, Settings, one_of, resolve_seed, whole_number
from distmmcem.model.covariance import MODELS, find_model
from distmmcem.model.criteria import count_parameters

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
    sample_weight
        How often each row occurs.
    **options
        For `GaussianMixture`, such as `method`, `random_state` or `checkpoint`.
    """
    one_of("criterion", criterion, CRITERIA)
    one_of("search", search, ("auto", "full"))
    if wrong := [name for name in _FOR_ONE_MODEL if name in options]:
        raise ValueError(f"{listed(wrong)} is for a single fit. Leave it out; covariance_types= lists the models.")
    template = GaussianMixture(**options)
    conditions = template._conditions()
    with conditions.progress:
        table = table_to_fit(X)
    weights = row_weights(sample_weight, table)
    grid = _make_grid(template, n_components, covariance_types, table.shape[1])
    names, sizes = (list(dict.fromkeys(part)) for part in zip(*grid, strict=True))
    task = next(iter(grid.values())).as_json()
    task |= {"n_components": sizes, "covariance_type": names, "criterion": criterion, "search": search}

    seed = resolve_seed(template.random_state)
    with lay_groundwork(table, weights, list(grid.values()), task, seed, conditions) as ground:
        verdict = Contest(ground, grid, criterion, everything=search == "full").decide()

    won = verdict.best.settings
    best = template.set_params(n_components=won.n_components, covariance_type=won.covariance_type, checkpoint=None)
    rows = _tabulate(verdict, table.shape[1])
    best._adopt(replace(verdict.best, selection={"criterion": criterion, "table": rows}))._warn_if_doubtful()
    if len(sizes) > 1 and won.n_components in {sizes[0], sizes[-1]} - {1}:
        side = "more" if won.n_components == sizes[-1] else "fewer"
        warnings.warn(
            f"The best model has {won.n_components} components, at the edge of the range that was tried. "
            f"Try {side} with n_components=.",
            SelectionWarning,
            stacklevel=2,
        )
    return Selection(best, as_frame(rows), criterion)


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


def _tabulate(verdict: Verdict, n_columns: int) -> list[dict[str, Any]]:
    """Plain values, with None for the figures of a model that failed."""
    rows = []
    for (name, size), status in verdict.statuses.items():
        standing = verdict.standings.get((name, size))
        figures = {each: standing.value(each) if standing else None for each in CRITERIA}
        n_rows = float(standing.n_rows) if standing else 0.0
        rows.append(
            {
                "covariance_type": name,
                "n_components": size,
                "log_likelihood": standing.score.log_likelihood if standing else None,
                "n_parameters": count_parameters(MODELS[name], size, n_columns),
                **figures,
                "n_rows": int(n_rows) if n_rows.is_integer() else n_rows,
                "status": status,
            }
        )
    return rows


def as_frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows).astype(dict.fromkeys(["log_likelihood", *CRITERIA], float))
