"""Plots of a fit and of its data. They need matplotlib, return their axes, and read large data through a sample."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.maps import KINDS, map_of
from distmmcem.analysis.clusters.profile import columns_of_levels
from distmmcem.analysis.clusters.samples import EvenSample
from distmmcem.analysis.overview import Overview
from distmmcem.common.arrays import Source
from distmmcem.common.seeds import resolve_seed
from distmmcem.common.validation import one_of, whole_number
from distmmcem.engine.rows import Rows, stored_cells
from distmmcem.errors import needs_extra
from distmmcem.estimator import GaussianMixture
from distmmcem.interface.arguments import table_for, table_to_fit
from distmmcem.interface.attributes import fit_of
from distmmcem.interface.cluster_methods import clusters_of
from distmmcem.interface.fillers import held_by
from distmmcem.io.options import ReadOptions
from distmmcem.io.table.table import Table
from distmmcem.kernels.outputs import describe_rows
from distmmcem.merged import MergedMixture
from distmmcem.model.encoding import place_of
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scale, Scales
from distmmcem.report import charts, cluster_charts, curve_charts, grid_charts, imputation_charts
from distmmcem.report.inspection import Inspection
from distmmcem.report.order import dates_of
from distmmcem.report.progress import showing_progress
from distmmcem.report.stretches import Naming
from distmmcem.report.summary import as_frame
from distmmcem.selection import Selection

if TYPE_CHECKING:  # matplotlib is an extra
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PAIRED = 5
_MOST_PROFILED = 15
_MOST_IMPUTED, _MOST_DRAWN = 12, 2_000_000  # columns, and cells of all copies


def plot_bic(found: Selection | GaussianMixture, *, ax: "Axes | None" = None) -> "Axes":
    """The criterion by covariance model and number of components, from `select_model`'s result or its winner.

    >>> import distmmcem as dm
    >>> X = np.random.default_rng(0).normal([[0], [8]] * 50, 1, (100, 2))
    >>> plot_bic(dm.select_model(X, [1, 2, 3], "EII", random_state=0)).get_title()
    'Best: EII with 2 components'
    """
    model = found.best if isinstance(found, Selection) else found
    if (selection := fit_of(model).selection) is None:
        raise ValueError("This model was not chosen from a grid, so there is nothing to compare. Use select_model.")
    axes = _axes(ax)
    charts.draw_criterion(axes, as_frame(selection), selection.criterion, fit_of(model).n_numeric > 0)
    return axes


def plot_convergence(model: GaussianMixture, *, ax: "Axes | None" = None) -> "Axes":
    """The log-likelihood after each iteration on the whole table.

    >>> plot_convergence(GaussianMixture().fit([[1.1], [2.3], [2.6]])).get_ylabel()
    'log-likelihood'
    """
    if (fit := fit_of(model)).is_given:
        raise ValueError("This model was not fitted, so it has no iterations to show. Call fit first.")
    axes = _axes(ax)
    charts.draw_convergence(
        axes, model.history_, fit.score.objective, "log-likelihood" + " + log prior" * bool(fit.score.log_prior)
    )
    return axes


def plot_missingness(X: Source, *, n_patterns: int = 12, ax: "Axes | None" = None) -> "Axes":
    """The commonest patterns of missing columns, with each column's share of missing cells.

    >>> [label.get_text() for label in plot_missingness([[1, np.nan], [2, 3]]).get_xticklabels()]
    ['0 (0%)', '1 (50%)']
    """
    count = whole_number("n_patterns", n_patterns, 1)
    axes = _axes(ax)
    with showing_progress():
        inspection = X if isinstance(X, Inspection) else Inspection.of(_with_any_categories(X))
    dates = dates_of(inspection.table)
    names = [dates.get(name, name) for name in inspection.names]
    charts.draw_patterns(axes, names, inspection.missing_shares, *inspection.patterns(count))
    return axes


def plot_uncertainty(model: GaussianMixture, X: Source, *, ax: "Axes | None" = None) -> "Axes":
    """How uncertain the labels are, for complete rows and for rows with holes.

    >>> X = np.random.default_rng(0).normal([[0], [8]] * 50, 1, (100, 2))
    >>> plot_uncertainty(GaussianMixture(2, random_state=0).fit(X), X).get_ylabel()
    'share of rows'
    """
    clusters, rows = _sample(model, X, 100_000)
    axes = _axes(ax)
    charts.draw_uncertainty(axes, clusters.posteriors(rows.cells, rows.marks), rows.incomplete)
    return axes


def plot_profiles(
    model: GaussianMixture | MergedMixture,
    X: Source,
    *,
    n_columns: int | None = None,
    sample_weight: Source = None,
    ax: "Axes | None" = None,
    columns: Sequence[Hashable] | Mapping[Hashable, str] | None = None,
    names: Sequence[str] | Mapping[int, str] | None = None,
    raw: bool = False,
    lines: bool = False,
    intervals: bool = False,
) -> "Axes":
    """Each cluster's means, in the `n_columns` that tell the clusters apart best. Those are 15 by default.

    Columns in an order (depth, time, wavelength) are drawn as curves in their own units, with bands of one standard
    deviation, unless `n_columns`, `columns`, `lines` or `intervals` is given. Several such variables get a panel each,
    as do clusters whose curves would hide one another, and the first is returned.

    Parameters
    ----------
    columns
        Those to show, in order. A dictionary also says what to call each.
    names
        One for each cluster, for the legend.
    raw
        The columns' own units, in place of standard deviations from the overall mean.
    lines
        Puts the columns along the bottom and joins each cluster's means, as papers on latent profiles do.
    intervals
        The bars are 95% intervals of the means, and not one standard deviation. That takes 100 refits.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([[0, 0], [0, 8]] * 200)
    >>> [label.get_text() for label in plot_profiles(GaussianMixture(2, random_state=0).fit(X), X).get_yticklabels()]
    ['1', '0']
    """
    count = _MOST_PROFILED if n_columns is None else whole_number("n_columns", n_columns, 1)
    clusters, as_dots = clusters_of(model), bool(n_columns or columns is not None or lines or intervals)
    named = dict(names if isinstance(names, Mapping) else enumerate([] if names is None else names))
    if names is not None and (isinstance(names, str) or set(named) != set(range(len(clusters.groups)))):
        raise ValueError(f"names must have one name for each of the {len(clusters.groups)} clusters, not {names!r}.")
    with showing_progress(model.progress):
        table = table_for(clusters.fit, X, type(model).__name__)
        sample = None if as_dots else lambda: Overview.of(table.cells).sample.cells
        naming = Naming.of(table, clusters.fit.encoding, sample)
    profile = model.profile(table, sample_weight=sample_weight, standard_errors=intervals)
    profile = profile if names is None else profile.assign(name=profile["cluster"].map(named))
    orders = [] if as_dots else curve_charts.most_telling(naming.orders, profile)
    if orders and ax is not None:
        curve_charts.draw_curves(ax, profile, orders[0])
        return ax
    if orders:
        heights = [curve_charts.height(profile, order) for order in orders]
        places = _figure((7, sum(heights))).subplots(len(orders), squeeze=False, height_ratios=heights)[:, 0]
        drawn = [curve_charts.draw_panels(axes, profile, order) for axes, order in zip(places, orders, strict=True)]
        return drawn[0]
    n_clusters = profile["cluster"].nunique()
    shown = profile.head(count * n_clusters) if columns is None else _of_columns(profile, columns, clusters)
    titles = {str(name): title for name, title in columns.items()} if isinstance(columns, Mapping) else {}
    shown = shown.assign(column=shown["column"].map(lambda name: titles.get(str(name), naming.name(name))))
    size = 7, 4.4 if lines else cluster_charts.profile_height(len(shown) // n_clusters, n_clusters)
    cluster_charts.draw_profiles(axes := _figure(size).subplots() if ax is None else ax, shown, raw, lines)
    return axes


def _of_columns(profile: "pd.DataFrame", columns: Iterable[Hashable], clusters: Clusters) -> "pd.DataFrame":
    """A categorical one stands for its levels."""
    encoding, columns = clusters.fit.encoding, [columns] if isinstance(columns, str) else columns
    places = {str(encoding.labels[j]): k for k, j in enumerate(ReadOptions(list(columns)).choose(encoding.labels)[0])}
    owners = columns_of_levels(encoding)
    order = profile["column"].map(lambda name: places.get(str(owners.get(name, name)))).dropna()
    return profile.loc[order.sort_values(kind="stable").index]


def plot_map(
    model: GaussianMixture | MergedMixture, X: Source, what: str = "label", *, ax: "Axes | None" = None
) -> "Axes":
    """Each row's "label", "certainty" or "outlier_pvalue" on the grid that the rows lie on.

    A large grid is drawn from every so many of its cells, at most 250,000. Of more than two dimensions, the last two
    are drawn, at the first step of the others.

    >>> import distmmcem as dm, xarray as xr
    >>> cube = xr.DataArray(np.random.default_rng(0).normal(size=(3, 20, 30)), dims=("time", "y", "x"))
    >>> table = dm.open_table(cube + 9 * (cube.x > 12), feature_dim="time")
    >>> plot_map(GaussianMixture(2, random_state=0).fit(table), table).get_xlabel()
    'x'
    """
    clusters, what = clusters_of(model), one_of("what", what, KINDS)
    with showing_progress(model.progress):
        found = map_of(clusters, table_for(clusters.fit, X, type(model).__name__), what)
    grid_charts.draw_grid(axes := _axes(ax), found, clusters.labels)
    return axes


def plot_pairs(
    model: GaussianMixture,
    X: Source,
    *,
    columns: Sequence[Hashable] | None = None,
    n_rows: int = 2000,
    figure: "Figure | None" = None,
) -> np.ndarray:
    """Each pair of numeric columns, with 95% ellipses and imputed points marked. Returns a grid of axes.

    `columns` defaults to the five that best separate the components, and `n_rows` is the size of the sample.

    >>> X = np.random.default_rng(0).normal([[0], [8]] * 50, 1, (100, 3))
    >>> plot_pairs(GaussianMixture(2, random_state=0).fit(X), X).shape
    (3, 3)
    """
    fit = fit_of(model)
    names, scales = fit.encoding.numeric_labels, fit.encoding.scales
    if not names:
        raise ValueError("This model has only categorical columns. Use plot_profiles for those.")
    chosen = _most_telling(fit.parameters)
    if columns is not None:
        places = ReadOptions(list(columns)).choose(fit.encoding.labels)[0]
        chosen = [
            place_of("columns", str(fit.encoding.labels[j]), fit.encoding.labels, fit.encoding.numeric) for j in places
        ]
    clusters, rows = _sample(model, X, whole_number("n_rows", n_rows, 1))
    side = max(4.0, 1.9 * len(chosen))
    grid = (figure or _figure((side, side + 0.4))).subplots(len(chosen), len(chosen), squeeze=False)
    found = describe_rows(rows.cells, clusters.mixture, posteriors=True, fill=True, marks=rows.marks)
    charts.draw_pairs(
        grid,
        [str(names[j]) if fit.columns else f"column {names[j]}" for j in chosen],
        found.filled[:, chosen],
        (np.isnan(rows.cells) | rows.marks.censored)[:, chosen],
        clusters.labels[found.posteriors.argmax(axis=1)],
        fit.parameters.of_columns(chosen),
        Scales.of([Scale()] * len(chosen)) if scales is None else scales.only(chosen),
    )
    return grid


def plot_imputations(
    imputer: GaussianMixture,
    X: Source,
    *,
    columns: Sequence[Hashable] | None = None,
    n_imputations: int = 5,
    figure: "Figure | None" = None,
) -> np.ndarray:
    """Each column's observed values, and those that several copies draw for its holes. Returns the axes, one for each.

    `columns` defaults to the twelve that have the most holes. The two should be alike if the holes fall at random. If
    they depend on other columns, ask whether the difference makes sense.

    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> X[:30, 1] = np.nan
    >>> [axes.get_title() for axes in plot_imputations(GaussianMixture().fit(X), X)]
    ['1 (30% missing)']
    """
    count, held = whole_number("n_imputations", n_imputations, 1), held_by(imputer)
    with showing_progress(imputer.progress):
        table = table_for(held.fitted, X, type(imputer).__name__)
        stored = Overview.of(stored_cells(table)).sample.cells
        stored = stored[:: 1 + stored.size * count // _MOST_DRAWN]
        imputation = held.imputation(table, None, getattr(imputer, "bounds", None), True)
        observed, copies = imputation.of_sample(stored, count, resolve_seed(imputer.random_state) or 0)
    holes = np.isnan(observed) & ~np.isnan(copies[0])
    most = np.argsort(-holes.sum(axis=0), kind="stable")[: min(holes.any(axis=0).sum(), _MOST_IMPUTED)]
    chosen = sorted(most.tolist())
    if not (chosen := chosen if columns is None else ReadOptions(list(columns)).choose(table.labels)[0]):
        raise ValueError("No hole was found to fill, so there is nothing to compare. Pass the incomplete data.")
    across, dates = min(len(chosen), 3), dates_of(table)
    down = -(-len(chosen) // across)
    figure = figure or _figure((max(3.2 * across, 4.5), 2.4 * down + 0.4))
    grid = np.array([figure.add_subplot(down, across, k + 1) for k in range(len(chosen))])
    for axes, j in zip(grid, chosen, strict=True):
        seen, drawn, name = observed[~np.isnan(observed[:, j]), j], copies[:, holes[:, j], j], str(table.labels[j])
        if j in table.levels:
            imputation_charts.draw_levels(axes, seen[seen >= 0], drawn, table.levels[j])
        else:
            imputation_charts.draw_numbers(axes, seen, drawn, imputation.filler.domain.steps[j])
        share = holes[:, j].mean()
        axes.set_title(
            f"{charts.as_label(dates.get(name, name), 20)} ({share:.{int(share < 0.01)}%} missing)", size="medium"
        )
    figure.supylabel("share of the values", size="medium")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return grid


def _most_telling(parameters: Parameters) -> list[int]:
    weights, means = parameters.weights, parameters.column_means
    between = weights @ (means - np.average(means, 0, weights)) ** 2
    order = np.argsort(-between / (weights @ parameters.column_variances), kind="stable")
    return sorted(order[:_MOST_PAIRED].tolist())


def _with_any_categories(X: Source) -> Table:
    with suppress(ValueError):
        return table_to_fit(X)
    return table_to_fit(X, {"categorical": "auto"})


def _sample(model: GaussianMixture, X: Source, n_rows: int) -> tuple[Clusters, EvenSample]:
    fit = fit_of(model)
    with showing_progress():
        return Clusters.of(fit), EvenSample.of(fit, Rows(table_for(fit, X, type(model).__name__)), n_rows)


def _axes(given: "Axes | None") -> "Axes":
    return _figure((7, 4.2)).subplots() if given is None else given


def _figure(size: tuple[float, float]) -> "Figure":
    with needs_extra("plot", "Plotting"):
        from matplotlib import pyplot
    return pyplot.figure(figsize=size, layout="constrained")
