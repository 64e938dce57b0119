"""`select_model`: choose the number of components and the covariance model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from distmmcem.analysis.notes import Note
from distmmcem.common.arrays import Source
from distmmcem.common.validation import one_of, resolve_seed
from distmmcem.engine.rows import Rows
from distmmcem.errors import listed
from distmmcem.estimator import GaussianMixture
from distmmcem.interface.arguments import execution_of, rows_of, table_to_fit
from distmmcem.interface.attributes import adopt_outcome, warn_of
from distmmcem.model.criteria import CRITERIA
from distmmcem.report.progress import showing_progress
from distmmcem.report.summary import as_frame, describe_leaders
from distmmcem.search.selection import make_grids, select

_FOR_ONE_MODEL = ("covariance_type", "weights_init", "means_init", "covariances_init", "fixed")


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """`best` is the winner, fitted to all rows. `table` has a row for every model, the best first."""

    best: GaussianMixture
    table: pd.DataFrame
    criterion: str

    def __repr__(self) -> str:
        return describe_leaders(self.table, self.criterion)


def select_model(
    X: Source,
    n_components: int | Iterable[int] = range(1, 10),
    covariance_types: str | Iterable[str] | None = None,
    criterion: str = "bic",
    search: str = "auto",
    *,
    sample_weight: Source = None,
    labels: Source = None,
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

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(400, 2)) + np.repeat([[0], [8]], 200, axis=0)
    >>> best = select_model(X, range(1, 4), ["EII", "VVV"], random_state=0).best
    >>> best.covariance_type, best.n_components
    ('EII', 2)
    """
    if wrong := [name for name in _FOR_ONE_MODEL if name in options]:
        raise ValueError(f"{listed(wrong)} is for a single fit. Leave it out; covariance_types= lists the models.")
    template = GaussianMixture(**options)
    one_of("criterion", criterion, CRITERIA)
    one_of("search", search, ("auto", "full"))
    with showing_progress(template.progress):
        rows = rows_of(table_to_fit(X), sample_weight, labels)
        found, notes = choose(template, rows, n_components, covariance_types, criterion, search)
    warn_of(notes)
    return found


def choose(
    template: GaussianMixture, rows: Rows, n_components: object, covariance_types: object, criterion: str, search: str
) -> tuple[Selection, list[Note]]:
    """The `template` has the other options, and becomes the winner."""
    grids = make_grids(vars(template), n_components, covariance_types, rows.table.shape[1])
    seed, execution = resolve_seed(template.random_state), execution_of(template.memory, template.checkpoint)
    outcome = select(rows, grids, criterion, search, seed, execution)
    settings, comparison = outcome.fit.settings, outcome.fit.selection
    assert comparison is not None
    template.set_params(n_components=settings.n_components, covariance_type=settings.covariance_type, checkpoint=None)
    template.set_params(missingness=comparison.table[0].get("missingness", "ignorable"))
    return Selection(template, as_frame(comparison), criterion), adopt_outcome(template, outcome)
