"""Columns on other scales, against fits to transformed values and SciPy's integrals."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import distmmcem as dm


def groups(n_rows=800, seed=0):
    """Gaussian groups, of which one is small and far out, so that every column is skewed as a whole."""
    generator = np.random.default_rng(seed)
    far = generator.random((n_rows, 1)) < 0.2
    rows = generator.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), n_rows) * (1 + far) + 6 + 9 * far
    return pd.DataFrame(rows, columns=list("abc")).mask(generator.random(rows.shape) < 0.1)


def test_a_log_scale_is_the_fit_to_the_logarithms_with_the_jacobian():
    frame = groups()
    raw = frame.assign(a=np.exp(frame["a"]))
    direct = dm.GaussianMixture(2, random_state=0).fit(frame)
    scaled = dm.GaussianMixture(2, scales={"a": "log"}, random_state=0).fit(raw)
    np.testing.assert_allclose(scaled.means_, direct.means_)
    np.testing.assert_allclose(scaled.score_samples(raw), direct.score_samples(frame) - frame["a"].fillna(0))
    assert scaled.bic_ == pytest.approx(direct.bic_ + 2 * frame["a"].sum())
    assert scaled.bic(raw) == pytest.approx(scaled.bic_)
    assert scaled.scales_ == {"a": "log"}
    assert "mean of log(a)" in repr(scaled.summary())


@pytest.mark.parametrize("kind", ["log", "power", "asinh"])
@pytest.mark.parametrize("noise", [False, True])
def test_densities_means_and_draws_are_in_the_users_units(kind, noise):
    frame = groups().assign(a=lambda rows: rows["a"] ** 3)
    model = dm.GaussianMixture(2, scales={"a": kind}, noise=noise, random_state=0).fit(frame)
    row = pd.DataFrame({"a": [np.nan], "b": [9.5], "c": [np.nan]})
    grid = np.sinh(np.linspace(-7 if kind == "asinh" else 1e-3, 13, 40_001))
    densities = np.exp(model.score_samples(row.iloc[[0] * len(grid)].assign(a=grid)) - model.score_samples(row))
    if noise:  # which has no edges for new rows
        densities *= 1 - model.predict_proba(row.iloc[[0] * len(grid)].assign(a=grid))[:, -1] * (
            (grid < frame["a"].min()) | (grid > frame["a"].max())
        )
    total, mean, square = (integrate.trapezoid(densities * grid**power, grid) for power in range(3))
    filled, deviations = model.impute(row, return_std=True)
    assert total == pytest.approx(1, abs=1e-4)
    assert filled["a"].item() == pytest.approx(mean, rel=1e-3)
    assert deviations["a"].item() == pytest.approx(np.sqrt(square - mean**2), rel=1e-3)
    drawn = model.sample_imputations(row.iloc[[0] * 3000], 1)[0]["a"]
    cumulative = integrate.cumulative_trapezoid(densities, grid, initial=0)
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, cumulative)).pvalue > 1e-3
    assert stats.ks_2samp(model.sample(2000)[0][:, 0], frame["a"].dropna()).pvalue > 1e-3
    pd.testing.assert_frame_equal(model.impute(frame).mask(frame.isna()), frame, check_exact=True)


def test_the_mean_below_a_limit_on_a_log_scale():
    values = np.exp(np.random.default_rng(0).normal(0, 1, (400, 1)))
    model = dm.GaussianMixture(scales={0: "log"}, censored={0: (0.5, None)}).fit(np.where(values < 0.5, 0, values))
    normal = stats.lognorm(np.sqrt(model.covariances_.item()), scale=np.exp(model.means_.item()))
    assert model.impute([[0.0]]).item() == pytest.approx(normal.expect(ub=0.5, conditional=True), rel=1e-6)
    assert model.score_samples([[0.0], [2.0]]) == pytest.approx([normal.logcdf(0.5), normal.logpdf(2)])


@pytest.mark.parametrize("seed", range(3))
def test_auto_leaves_gaussian_groups_and_straightens_the_others(seed):
    frame = groups(seed=seed)
    assert frame.skew().min() > 1
    assert dm.GaussianMixture(2, scales="auto", random_state=0).fit(frame).scales_ == {}
    bent = frame.assign(a=np.exp(frame["a"] / 2), b=np.sinh(frame["b"] - 6))
    best = dm.select_model(bent, range(1, 6), "VVV", scales="auto", random_state=0).best
    assert (best.n_components, best.scales_) == (2, {"a": "log", "b": "asinh"})
    assert best.notes_ == []


def test_the_choice_allows_for_limits_and_rounding():
    frame = groups(2000).round(0)
    limited = frame.assign(a=groups(2000)["a"].clip(lower=6), c=np.exp(groups(2000)["c"] / 2).clip(lower=15))
    model = dm.GaussianMixture(2, scales="auto", censored={"a": (6, None), "c": (15, None)}, random_state=0)
    assert model.fit(limited).scales_ == {"c": "log"}


@pytest.mark.parametrize("centre", [1.0, 1.5])
def test_counts_on_a_log_scale_get_no_more_than_their_probabilities(centre):
    counts = np.exp(np.random.default_rng(0).normal(centre, 0.8, (2000, 1))).round().clip(1)
    best, sizes = (
        dm.select_model(counts, range(1, 6), scales={0: "log"}, random_state=0).best,
        np.unique(counts, return_counts=True)[1],
    )
    assert best.log_likelihood_ < sizes @ np.log(sizes / 2000)
    assert best.n_components == 1


def test_independent_cells_past_their_limits_each_have_their_own_mean():
    values = np.exp(np.random.default_rng(0).normal(0, 2, (300, 6)))
    options = {"scales": dict.fromkeys(range(6), "log"), "censored": dict.fromkeys(range(6), (None, 5))}
    model = dm.GaussianMixture(covariance_type="VVI", **options).fit(values)
    means, spreads = model.means_[0], np.sqrt(model.covariances_[0].diagonal())
    bounds = (means - np.log(5)) / spreads
    expected = np.exp(means + spreads**2 / 2) * stats.norm.cdf(bounds + spreads) / stats.norm.cdf(bounds)
    np.testing.assert_allclose(model.impute(np.full((1, 6), 5.0))[0], expected, rtol=1e-6)


def test_a_power_is_estimated_whatever_the_units():
    values = np.random.default_rng(0).normal(5, 1, (2000, 1)) ** 2
    models = [dm.GaussianMixture(scales={0: "power"}).fit(values * unit) for unit in (1, 1e-9)]
    assert [model.summary()["column_scales"]["powers"][0] for model in models] == pytest.approx(
        [stats.boxcox_normmax(values[:, 0], method="mle")] * 2, abs=0.03
    )
    assert models[1].log_likelihood_ == pytest.approx(models[0].log_likelihood_ + 2000 * np.log(1e9))
    assert models[0].n_parameters_ == 3


@pytest.mark.parametrize("kind", ["log", "power"])
def test_a_value_outside_the_domain_names_its_row_and_a_remedy(kind):
    frame, message = groups(), "'b' is -2 in row 17.*asinh"
    bad, model = frame.assign(b=frame["b"].mask(frame.index == 17, -2)), dm.GaussianMixture(scales={"b": kind})
    with pytest.raises(ValueError, match=message):
        model.fit(bad)
    model.fit(bad, sample_weight=frame.index != 17)
    for method in (model.predict, model.impute, model.profile, model.score):
        with pytest.raises(ValueError, match=message):
            method(bad)


def test_the_profile_and_the_pairs_are_in_the_users_units():
    whole = groups(3000).assign(a=lambda rows: np.exp(rows["a"] / 4))
    model = dm.GaussianMixture(2, scales={"a": "log"}, random_state=0).fit(whole)
    profile, expected = model.profile(whole).query("column == 'a'"), whole["a"].groupby(model.predict(whole))
    np.testing.assert_allclose(profile["mean"], expected.mean(), rtol=0.03)
    np.testing.assert_allclose(profile["spread"], expected.std(), rtol=0.06)
    from matplotlib.figure import Figure

    axes = dm.plot_pairs(model, whole, figure=(figure := Figure()))[1, 0]
    figure.draw_without_rendering()
    assert np.isin(axes.collections[0].get_offsets()[:, 0].round(8), whole["a"].round(8)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scales": "log"}, "must be 'auto', None or a dictionary"),
        ({"scales": {"a": "sqrt"}}, "Choose one of 'log', 'asinh', 'power'"),
        ({"scales": {"z": "log"}}, "'z', which the data does not have"),
        ({"scales": {"a": "log"}, "resolution": 1}, "has a step and a scale"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dm.GaussianMixture(**options).fit(groups(50))
