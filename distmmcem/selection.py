"""`select_model` and `likelihood_ratio_test`: choose the number of components and the covariance model."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from distmmcem.analysis.clusters.indices import by_components
from distmmcem.analysis.clusters.likelihood_ratio import likelihood_ratio_table
from distmmcem.analysis.notes import Note, notes_of_row
from distmmcem.common.arrays import Json, Source
from distmmcem.common.seeds import RandomState, fresh_seed, resolve_seed
from distmmcem.common.validation import MOST_PLAIN_COLUMNS, one_of, whole_number
from distmmcem.engine.rows import Rows
from distmmcem.errors import listed
from distmmcem.estimator import GaussianMixture
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.settings import MOST_COVARIANCE_CELLS, Settings
from distmmcem.interface.arguments import execution_of, rows_of, table_for, table_to_fit
from distmmcem.interface.attributes import adopt, adopt_outcome, fit_of, warn_of
from distmmcem.model.criteria import CRITERIA
from distmmcem.model.terms.factors import refused_with_factors
from distmmcem.report import html
from distmmcem.report.progress import showing_progress
from distmmcem.report.summary import as_frame, describe_leaders, leaders, title_of
from distmmcem.search.directions import is_wide
from distmmcem.search.select import checked_sizes, make_grids, select

_FOR_ONE_MODEL = ("covariance_type", "weights_init", "means_init", "covariances_init", "fixed")


class _Default(str):
    """Equal to the text, but not the same object as one that a user has typed."""


_UNASKED = _Default("auto")


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """`best` is the winner, fitted to all rows. `table` has a row for every model, the best first."""

    best: GaussianMixture
    table: pd.DataFrame
    criterion: str
    _models: tuple[GaussianMixture | None, ...] = ()  # one for each row. The pickles of the releases lack them

    def model(self, row: int) -> GaussianMixture:
        """The fitted model of a row of `table`, by its index. Its notes say if it was not fitted to the end.

        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(400, 2)) + np.repeat([[0], [8]], 200, axis=0)
        >>> found = select_model(X, range(1, 4), "EII", random_state=0)
        >>> found.model(found.table.query("n_components == 3").index[0]).means_.shape
        (3, 2)
        """
        place = whole_number("row", row, 0, len(self._models or self.table) - 1)
        if place == 0:
            return self.best
        if not self._models:
            raise ValueError("This selection is from a release that kept only the best model. Run select_model again.")
        if (model := self._models[place]) is None:
            raise ValueError(f"Row {place} has no model; its status says why. Fit that one with GaussianMixture.")
        return model

    def fit_indices(
        self, covariance_type: str | None = None, *, test: Source = None, n_replicates: int = 199
    ) -> pd.DataFrame:
        """The criteria, the entropy and the smallest share by `n_components`, for one covariance model.

        That is the best one's by default. If `test` is the data, each row also has the `p_value` of the bootstrap
        likelihood-ratio test against one component fewer, from `likelihood_ratio_test`.

        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(400, 2)) + np.repeat([[0], [8]], 200, axis=0)
        >>> int(select_model(X, range(1, 4), "EII", random_state=0).fit_indices()["bic"].idxmin())
        2
        """
        return indices_of(fit_of(self.best), covariance_type, test, n_replicates)

    def __repr__(self) -> str:
        return describe_leaders(self.table, self.criterion)

    def _repr_html_(self) -> str:
        title = html.Text([title_of(self.table, self.criterion)])
        return html.render(title, html.Table.of(leaders(self.table).set_index("model")))


def select_model(
    X: Source,
    n_components: int | Iterable[int] = range(1, 10),
    covariance_types: str | Iterable[str] | None = None,
    criterion: str = "bic",
    search: str = "auto",
    *,
    sample_weight: Source = None,
    labels: Source = None,
    n_factors: int | str | Sequence[int | str | None] | None = _UNASKED,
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
        figures projected to all rows, and their `n_rows` is the sample's. "full" gives every model the search
        of a single fit, and fits it to all rows.
    sample_weight, labels
        As in `GaussianMixture.fit`.
    n_factors
        "auto" fits the models on factors if the table is wide: it has over 200 columns, or over 32 that share most
        of their variance. Unless you write "auto" yourself, a call keeps the plain models if it names
        `covariance_types` or has an option that factors refuse. None is the plain grid, and a number is that many
        factors. A list compares several of these, and there "auto" always takes factors.
    **options
        For `GaussianMixture`, such as `effort`, `random_state` or `checkpoint`. `missingness` may be a list, to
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
        rows = rows_of(table_to_fit(X, vars(template)), sample_weight, labels)
        is_open = isinstance(n_factors, str) and n_factors == "auto" and template.robust != "cells"
        if is_open and not _may_take_factors(template, rows, covariance_types, asked=n_factors is not _UNASKED):
            n_factors, is_open = None, False
        template.set_params(n_factors=n_factors)
        found, notes = choose(template, rows, n_components, covariance_types, criterion, search, is_open)
    warn_of(notes)
    return found


def likelihood_ratio_test(
    X: Source,
    n_components: int | Iterable[int] = range(1, 6),
    covariance_type: str = "VVV",
    n_replicates: int = 199,
    random_state: RandomState = None,
    *,
    effort: str = "normal",
) -> pd.DataFrame:
    """Test each of the `n_components` against one more, by the parametric bootstrap.

    Gives the `statistic` and the `p_value` for each. Read down to the first that is not rejected. The simulated tables
    get the data's own holes and rounding. Of a longer table 10,000 rows are tested, as `n_rows` and a warning say.
    They get the same search as the data, which the `effort` scales, and run on the current cluster if there is one.
    A p-value above 0.1 takes fewer than `n_replicates` of them.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal([[0, 0], [8, 8]] * 50)
    >>> likelihood_ratio_test(X, 1, n_replicates=19, random_state=0)["p_value"].tolist()
    [0.05]
    """
    if not (sizes := checked_sizes(n_components)):
        raise ValueError("n_components is empty. Give at least one number of components to test.")
    count, seed = whole_number("n_replicates", n_replicates, 1), resolve_seed(random_state)
    options = vars(GaussianMixture(sizes[-1] + 1, covariance_type=covariance_type, method="exact", effort=effort))
    with showing_progress():
        table = table_to_fit(X)
        largest = Settings.of(options, table.shape[1])
        return likelihood_ratio_table(Rows(table), largest, sizes, count, fresh_seed() if seed is None else seed)


def indices_of(best: Fit, covariance_type: str | None, X: Source, n_replicates: int) -> pd.DataFrame:
    if best.selection is None:
        raise ValueError("This model was not chosen from a grid, so it has no table of indices. Use select_model.")
    table = by_components(as_frame(best.selection), covariance_type)
    if X is None or not (sizes := [size - 1 for size in table.index if size > 1]):
        return table
    if options := [*best.family.options().keys() - {"resolution"}, *["labels"] * bool(best.family.n_classes)]:
        raise ValueError(f"The test is of plain Gaussian mixtures, and these have {listed(options)}. Leave it out.")
    data = table_for(best, X, "the selection")
    if best.score.n_rows > data.shape[0] or not best.score.n_rows.is_integer():
        raise ValueError("The test takes no weights, and needs the rows that were fitted. Pass those, or leave it out.")
    found = likelihood_ratio_test(data, sizes, table["covariance_type"].iloc[0], n_replicates, best.seed)
    return table.assign(p_value=found.set_index(found["n_components"] + 1)["p_value"])


def _may_take_factors(template: GaussianMixture, rows: Rows, covariance_types: object, asked: bool) -> bool:
    """A call that does not ask for them means what it did before there were any, if it says anything of the model."""
    is_plain = covariance_types is not None or template.resolution is None or rows.encoding.censors
    return is_wide(len(rows.encoding.numeric)) and (asked or not (is_plain or refused_with_factors(vars(template))))


def choose(
    template: GaussianMixture,
    rows: Rows,
    n_components: object,
    covariance_types: object,
    criterion: str,
    search: str,
    if_suited: bool = False,
) -> tuple[Selection, list[Note]]:
    """The `template` has the other options. Its factors may be meant only for a table that is suited to them."""
    sizes, n_columns = checked_sizes(n_components), len(rows.encoding.numeric)
    types = list(covariance_types) if isinstance(covariance_types, Iterator) else covariance_types
    grids, on_factors = make_grids(vars(template), sizes, types, n_columns), None
    if if_suited and n_columns <= MOST_PLAIN_COLUMNS and sizes[-1] * n_columns**2 <= MOST_COVARIANCE_CELLS:
        grids, on_factors = make_grids(vars(template) | {"n_factors": None}, sizes, types, n_columns), grids
    seed, execution = resolve_seed(template.random_state), execution_of(template.memory, template.checkpoint)
    outcome, fits = select(rows, grids, criterion, search, seed, execution, on_factors)
    comparison = outcome.fit.selection
    assert comparison is not None

    def model_for(fit: Fit, row: Json) -> GaussianMixture:
        own = {name: row.get(name, "ignorable") for name in ("n_components", "covariance_type", "missingness")}
        own |= {"n_factors": row.get("n_factors"), "checkpoint": None}
        adopt(model := copy(template).set_params(**own), replace(fit, notes=notes_of_row(row)))
        return cast(GaussianMixture, model)

    models = tuple(model_for(fit, row) if fit else None for fit, row in zip(fits, comparison.table, strict=True))
    assert models[0] is not None
    return Selection(models[0], as_frame(comparison), criterion, models), adopt_outcome(models[0], outcome)
