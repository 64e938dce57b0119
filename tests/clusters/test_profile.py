import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.special import entr

import distmmcem as dm
from tests.helpers import OCEAN, draw, fit, make_data, make_mixture

pytestmark = pytest.mark.usefixtures("brief_searches")

X = make_data(600, separation=1.5)[0]
FRAME = pd.DataFrame(X, columns=["a", "<b>", "$c$", "d"])


def wide(profile, name):
    return profile.pivot(index="cluster", columns="column", values=name).loc[profile["cluster"].unique()].to_numpy()


def test_complete_rows_give_the_moments_under_the_posteriors():
    rows, model = draw(make_mixture(separation=1.0), 300, 0, seed=5)[0], fit(X, noise=True)
    posteriors, found = model.predict_proba(rows), model.profile(rows)
    means = posteriors.T @ rows / posteriors.sum(axis=0)[:, None]
    spreads = np.sqrt([np.average((rows - mean) ** 2, 0, own) for mean, own in zip(means, posteriors.T, strict=True)])
    assert found["cluster"].unique().tolist() == [0, 1, 2, -1]
    np.testing.assert_allclose(wide(found, "size")[:, 0], posteriors.sum(axis=0))
    np.testing.assert_allclose(wide(found, "mean"), means)
    np.testing.assert_allclose(wide(found, "spread"), spreads)
    np.testing.assert_allclose(wide(found, "scaled_mean"), (means - rows.mean(axis=0)) / rows.std(axis=0))
    np.testing.assert_allclose(wide(found, "scaled_spread"), spreads / rows.std(axis=0))
    np.testing.assert_allclose(wide(found, "certainty")[0, 0], posteriors[model.predict(rows) == 0, 0].mean())
    within = posteriors.mean(axis=0) @ spreads**2
    np.testing.assert_allclose(wide(found, "separation")[0], 1 - within / rows.var(axis=0))
    assert found["separation"].is_monotonic_decreasing


@pytest.mark.parametrize("name", ["VVV", "VVI"])
def test_at_the_maximum_the_moments_are_the_parameters(name):
    model, used = fit(X, covariance_type=name, method="exact", tol=1e-13), X[~np.isnan(X).all(axis=1)]
    found, posteriors = model.profile(X), model.predict_proba(used)
    np.testing.assert_allclose(wide(found, "mean"), model.means_, atol=1e-5)
    np.testing.assert_allclose(wide(found, "spread") ** 2, model.covariances_.diagonal(0, 1, 2), rtol=1e-4)
    np.testing.assert_allclose(wide(found, "observed"), posteriors.T @ ~np.isnan(used) / posteriors.sum(0)[:, None])


def test_holes_that_depend_on_another_column_do_not_bias_a_mean():
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 4000)
    rows[rows[:, 0] > 0, 1] = np.nan
    assert np.nanmean(rows[:, 1]) < -0.6
    assert fit(rows, 1).profile(rows)["mean"].abs().max() < 0.08


def test_weights_count_rows_and_chunks_change_nothing(small_blocks):
    model, counts = fit(X, missingness="mnarzj"), np.arange(len(X)) % 3
    found = model.profile(da.from_array(X, (70, 2)), sample_weight=counts)
    pd.testing.assert_frame_equal(found, model.profile(X.repeat(counts, axis=0)))


def test_land_is_no_row():
    table = dm.open_table(OCEAN, feature_dim="depth")
    found = fit(table, 2, missingness="mnarz").profile(table)
    assert wide(found, "size")[:, 0].sum() == pytest.approx(OCEAN.notnull().any("depth").sum())


@pytest.mark.parametrize(("value", "message"), [(np.nan, "nothing to describe"), (np.inf, "infinite")])
@pytest.mark.parametrize("method", ["profile", "merge", "stability"])
def test_bad_rows_are_refused(method, value, message):
    with pytest.raises(ValueError, match=message):
        getattr(fit(X), method)(np.full((3, 4), value))


def test_the_plot_shows_the_profile():
    from matplotlib.figure import Figure

    model = fit(FRAME)
    axes, found = dm.plot_profiles(model, FRAME, n_columns=3, ax=Figure().subplots()), model.profile(FRAME)
    np.testing.assert_array_equal(axes.lines[1].get_xdata(), found.query("cluster == 1")["scaled_mean"][:3])
    assert [label.get_text().replace("\\", "") for label in axes.get_yticklabels()] == list(found["column"][:9:3])


def test_the_selection_table_has_sabic_entropy_and_the_smallest_share():
    used = X[~np.isnan(X).all(axis=1)]
    found = dm.select_model(X, range(1, 5), "VVV", random_state=0)
    best, row = found.best, found.table.iloc[0]
    assert row["sabic"] == pytest.approx(-2 * best.log_likelihood_ + best.n_parameters_ * np.log((len(used) + 2) / 24))
    assert row["entropy"] == pytest.approx(1 - entr(best.predict_proba(used)).sum() / (len(used) * np.log(3)))
    assert row["smallest_share"] == best.weights_.min()
    assert found.table.query("n_components == 1")["entropy"].isna().all()


def test_notebooks_get_tables_in_which_names_are_text():
    found = dm.select_model(FRAME, range(1, 5), "VVV", random_state=0)
    for each in (found, found.best, found.best.summary(), found.best.merge(FRAME)):
        assert "<table" in each._repr_html_()
    page = found.best._repr_mimebundle_()["text/html"]
    assert "mean of &lt;b&gt;" in page
    assert "$c$" not in page
    assert "GaussianMixture" in dm.GaussianMixture()._repr_html_()
