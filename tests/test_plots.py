import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import distmmcem as dm
from distmmcem.analysis.clusters import maps
from distmmcem.report.charts import colour
from distmmcem.report.cluster_charts import draw_map
from tests.helpers import OCEAN, fit, make_data

pytestmark = pytest.mark.usefixtures("brief_searches")

matplotlib.use("agg")
X = make_data(400, 3)[0]
FRAME = pd.DataFrame(X, columns=["a", r"cost $\nonsense{$", "c"])


@pytest.fixture(autouse=True)
def drawn():
    """Every figure must render."""
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_bic(tmp_path):
    found = dm.select_model(X, range(1, 6), ["EEE", "VVV"], random_state=0)
    found.best.save(tmp_path / "model.json")
    for source in (found, dm.load(tmp_path / "model.json")):
        lines = {line.get_label(): line for line in dm.plot_bic(source).lines}
        expected = found.table.query("covariance_type == 'EEE'").sort_values("n_components")
        np.testing.assert_array_equal(lines["EEE"].get_xydata(), expected[["n_components", "bic"]])
    with pytest.raises(ValueError, match="Use select_model"):
        dm.plot_bic(fit(X))


def test_pairs_mark_imputed_points_and_draw_95_percent_ellipses():
    model = fit(FRAME)
    grid = dm.plot_pairs(model, FRAME, columns=["c", "a"])
    solid, hollow = (each.get_offsets() for each in grid[1, 0].collections)
    holed = np.isnan(X[:, [2, 0]]).any(axis=1)
    np.testing.assert_array_equal(solid, X[~holed][:, [2, 0]])
    np.testing.assert_allclose(hollow, model.impute(X)[holed & ~np.isnan(X).all(axis=1)][:, [2, 0]])
    outline = grid[1, 0].lines[0].get_xydata() - model.means_[0, [2, 0]]
    precision = np.linalg.inv(model.covariances_[0][np.ix_([2, 0], [2, 0])])
    np.testing.assert_allclose(np.einsum("ij,jk,ik->i", outline, precision, outline), 5.991, atol=1e-3)
    assert dm.plot_pairs(model, FRAME).shape == (3, 3)
    assert dm.plot_pairs(fit(X[:, :1], 2), X[:, :1]).shape == (1, 1)


def test_missingness_convergence_and_uncertainty():
    model = fit(FRAME)
    shares = FRAME.isna().value_counts(normalize=True)
    ticks = [label.get_text() for label in dm.plot_missingness(FRAME).get_yticklabels()]
    assert ticks == [f"{share:.1%}" for share in shares]
    np.testing.assert_array_equal(dm.plot_convergence(model).lines[0].get_ydata(), model.history_)
    _, given = pyplot.subplots()
    assert dm.plot_uncertainty(model, FRAME, ax=given) is given
    certain, holed = (patch.get_data().values for patch in given.patches)
    assert certain.sum() == pytest.approx(1)
    assert certain[0] > holed[0]


def test_large_data_is_drawn_through_a_sample():
    lazy = da.concatenate([da.from_array(X)] * 500)
    grid = dm.plot_pairs(fit(X), lazy, n_rows=1000)
    assert sum(len(each.get_offsets()) for each in grid[1, 0].collections) == 1000


def test_the_maps_hollow_rows_are_hollow():
    axes, labels, hollow = pyplot.subplots()[1], np.array([0, 0, 1, 1]), np.array([True, False, False, True])
    places = np.random.default_rng(0).normal(size=(4, 2))
    draw_map(axes, places, labels, hollow, places, ["a", "b"])
    axes.figure.canvas.draw()
    assert (axes.collections[0].get_facecolors()[:, 3] == 0).tolist() == hollow.tolist()
    assert (axes.collections[0].get_edgecolors()[:, 3] > 0).all()


def test_a_mean_without_values_is_hollow_in_the_profiles():
    rows = np.random.default_rng(0).normal(np.repeat([[0, 0], [12, 12]], 200, axis=0))
    model = fit(rows, 2, method="exact")
    rows[:200, 1] = np.nan
    hollow = [line for line in dm.plot_profiles(model, rows).lines if line.get_markerfacecolor() == "none"]
    assert [(line.get_color(), len(line.get_xdata())) for line in hollow] == [(colour(0), 1)]


def test_latent_classes_have_no_covariance_model_to_name():
    answers = np.random.default_rng(0).random((400, 6)) < np.repeat([[0.1], [0.9]], 200, axis=0)
    axes = dm.plot_bic(dm.select_model(pd.DataFrame(answers), [1, 2, 3], categorical="auto", random_state=0))
    assert (axes.get_title(), axes.get_legend()) == ("Best: 2 components", None)


@pytest.mark.parametrize("most", [250_000, 50])
def test_a_map_has_each_place_s_result(most, monkeypatch, small_blocks):
    monkeypatch.setattr(maps, "_MOST_PLACES", most)
    table, step = dm.open_table(OCEAN.chunk(time=1), feature_dim="depth"), 1 if most > 168 else 2
    model = fit(table, 2)
    results = {
        "label": model.predict(OCEAN),
        "certainty": model.predict_proba(OCEAN).max("component", skipna=False),
        "outlier_pvalue": model.outlier_pvalues(OCEAN),
    }
    for what, expected in results.items():
        axes = dm.plot_map(model, table, what)
        np.testing.assert_allclose(axes.collections[0].get_array().filled(np.nan), expected[0, ::step, ::step])
        assert (axes.get_title(), axes.get_ylabel(), axes.get_xlabel()) == ("time = 2024-01-01", "lat", "lon")
    with pytest.raises(ValueError, match="on no grid"):
        dm.plot_map(model, np.ones((4, 3)))
