"""Plots of a fit and of its data. They need matplotlib, return their axes, and read large data through a sample."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from distmmcem.arguments import table_for, table_to_fit
from distmmcem.errors import needs_extra
from distmmcem.estimator import GaussianMixture
from distmmcem.fitting.options import whole_number
from distmmcem.io.table import ReadOptions
from distmmcem.model.values import Parameters
from distmmcem.report import charts
from distmmcem.report.profile import Profile
from distmmcem.selection import Selection, as_frame

_MOST_PAIRED = 5


def plot_bic(found: Selection | GaussianMixture, *, ax: Any = None) -> Any:
    """The criterion by covariance model and number of components, from `select_model`'s result or its winner."""
    model = found.best if isinstance(found, Selection) else found
    if (selection := model._current().selection) is None:
        raise ValueError("This model was not chosen from a grid, so there is nothing to compare. Use select_model.")
    axes = _axes(ax)
    charts.draw_criterion(axes, as_frame(selection["table"]), selection["criterion"])
    return axes


def plot_convergence(model: GaussianMixture, *, ax: Any = None) -> Any:
    """The log-likelihood after each iteration on the whole table."""
    fit, axes = model._current(), _axes(ax)
    charts.draw_convergence(
        axes, model.history_, fit.score.objective, "log-likelihood" + " + log prior" * bool(fit.prior)
    )
    return axes


def plot_missingness(X: Any, *, n_patterns: int = 12, ax: Any = None) -> Any:
    """The commonest patterns of missing columns, with each column's share of missing cells."""
    count = whole_number("n_patterns", n_patterns, 1)
    axes = _axes(ax)
    profile = X if isinstance(X, Profile) else Profile.of(table_to_fit(X))
    charts.draw_patterns(axes, profile.names, profile.missing_shares, *profile.patterns(count))
    return axes


def plot_uncertainty(model: GaussianMixture, X: Any, *, ax: Any = None) -> Any:
    """How uncertain the labels are, for complete rows and for rows with holes."""
    rows = _profile(model, X).sample(100_000)
    axes = _axes(ax)
    charts.draw_uncertainty(axes, model.predict_proba(rows), np.isnan(rows).sum(axis=1) > 0)
    return axes


def plot_pairs(
    model: GaussianMixture, X: Any, *, columns: Sequence[Hashable] | None = None, n_rows: int = 2000, figure: Any = None
) -> Any:
    """Each pair of columns, with the components' 95% ellipses and imputed points marked. Returns a grid of axes.

    `columns` defaults to the five that best separate the components, and `n_rows` is the size of the sample.
    """
    fit = model._current()
    names: Sequence[Hashable] = fit.columns or range(model.n_features_in_)
    chosen = _most_telling(fit.parameters) if columns is None else ReadOptions(list(columns)).choose(names)[0]
    rows = _profile(model, X).sample(whole_number("n_rows", n_rows, 1))
    side = max(4.0, 1.9 * len(chosen))
    grid = (figure or _figure((side, side + 0.4))).subplots(len(chosen), len(chosen), squeeze=False)
    shown = Parameters(model.weights_, model.means_[:, chosen], model.covariances_[:, chosen][:, :, chosen])
    labels = [str(names[j]) if fit.columns else f"column {j}" for j in chosen]
    charts.draw_pairs(
        grid, labels, model.impute(rows)[:, chosen], np.isnan(rows)[:, chosen], model.predict(rows), shown
    )
    return grid


def _most_telling(parameters: Parameters) -> list[int]:
    between = parameters.weights @ (parameters.means - np.average(parameters.means, 0, parameters.weights)) ** 2
    order = np.argsort(-between / parameters.average_covariance.diagonal(), kind="stable")
    return sorted(order[:_MOST_PAIRED].tolist())


def _profile(model: GaussianMixture, X: Any) -> Profile:
    profile = X if isinstance(X, Profile) else Profile.of(table_for(model._current(), X, type(model).__name__))
    if profile.survey.n_rows == 0:
        raise ValueError("No row has an observed value, so there is nothing to draw.")
    return profile


def _axes(given: Any) -> Any:
    return _figure((7, 4.2)).subplots() if given is None else given


def _figure(size: tuple[float, float]) -> Any:
    with needs_extra("plot", "Plotting"):
        from matplotlib import pyplot
    return pyplot.figure(figsize=size, layout="constrained")
