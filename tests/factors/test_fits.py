"""Whole fits on factors, and all that can be done with one."""

import json
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.decomposition import FactorAnalysis
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.model.parameters import Parameters
from tests import oracle
from tests.factors.common import MODELS, draw, make_truth, written_out
from tests.helpers import assert_same_fit, fit, write_zarr

pytestmark = pytest.mark.usefixtures("brief_searches")
TRUTH = make_truth(3, 40, 3, separation=5.0)
ROWS, COMPLETE, LABELS = draw(TRUTH, 600)


@pytest.fixture(scope="module")
def model():
    return fit(ROWS, n_factors=3)


def shown(model):
    return Parameters(model.weights_, model.means_, model.covariances_)


def test_the_attributes_are_the_model(model):
    assert adjusted_rand_score(LABELS, model.predict(ROWS)) > 0.95
    assert (model.n_factors_, model.loadings_.shape, model.noise_variances_.shape) == (3, (40, 3), (40,))
    assert model.log_likelihood_ == pytest.approx(oracle.log_density(ROWS, shown(model)).sum())
    assert model.log_likelihood_ > oracle.log_density(ROWS, written_out(TRUTH)).sum()
    assert model.bic(ROWS) == pytest.approx(model.bic_)
    np.testing.assert_allclose(model.score_samples(ROWS), oracle.log_density(ROWS, shown(model)))
    np.testing.assert_allclose(model.impute(ROWS, return_std=True), oracle.imputation(ROWS, shown(model)), atol=1e-9)
    total = model.loadings_ @ model.loadings_.T + np.diag(model.noise_variances_)
    np.testing.assert_allclose(shown(model).total_covariance, total, atol=1e-9)
    filled = model.weights_ @ model.means_ + model.factor_scores(ROWS) @ model.loadings_.T
    np.testing.assert_allclose(np.where(np.isnan(ROWS), filled, ROWS), model.impute(ROWS))


def test_a_plain_model_has_no_factors():
    plain = fit(ROWS[:, :2], 1)
    assert plain.n_factors_ is plain.loadings_ is plain.noise_variances_ is None
    with pytest.raises(ValueError, match="no factors"):
        plain.factor_scores(ROWS[:, :2])


@pytest.mark.parametrize("name", MODELS)
def test_exact_em_never_falls(name):
    found = fit(ROWS, 4, n_factors=3, covariance_type=name, method="exact", n_init=1, tol=0, max_iter=40)
    assert found.n_iter_ > 10
    assert np.diff(found.history_).min() >= 0
    assert found.history_[-1] == pytest.approx(oracle.log_density(ROWS, shown(found)).sum())


def test_a_diagonal_name_fits_its_general_twin(tmp_path):
    named, twin = (fit(ROWS, n_factors=3, covariance_type=name, method="exact") for name in ("diag", "VVE"))
    assert_same_fit(named, twin)
    named.save(tmp_path / "model.json")
    assert dm.load(tmp_path / "model.json").get_params() == named.get_params()


@pytest.mark.parametrize("method", ["mmcem1", "mmcem2"])
def test_the_monte_carlo_methods_end_near_the_exact_one(method):
    exact, drawn = (fit(ROWS, n_factors=3, method=each) for each in ("exact", method))
    assert 0 < exact.log_likelihood_ - drawn.log_likelihood_ < 0.02 * exact.n_parameters_


def test_one_component_on_complete_rows_is_factor_analysis():
    rows = draw(make_truth(1, 20, 3), 800)[1]
    ours = fit(rows, 1, n_factors=3, method="exact", tol=1e-12)
    theirs = FactorAnalysis(3, tol=1e-9, max_iter=10_000, svd_method="lapack").fit(rows)
    assert ours.score(rows) == pytest.approx(theirs.score(rows), abs=1e-8)
    np.testing.assert_allclose(ours.noise_variances_, theirs.noise_variance_, 1e-4)
    signs = np.sign((ours.loadings_ * theirs.components_.T).sum(axis=0))
    np.testing.assert_allclose(ours.loadings_ * signs, theirs.components_.T, atol=1e-4)
    np.testing.assert_allclose(ours.factor_scores(rows) * signs, theirs.transform(rows), atol=1e-4)


@pytest.mark.parametrize("count", [1, 4, 9])
def test_auto_counts_the_factors(count):
    assert fit(draw(make_truth(1, 80, count), 1000)[0], 1, n_factors="auto").n_factors_ == count


def test_units_and_offsets_change_a_fit_by_just_that(model):
    units, offset = np.geomspace(1e-3, 1e4, 40), 1e5 * np.geomspace(1e-3, 1e4, 40)
    again = fit(ROWS * units + offset, n_factors=3)
    np.testing.assert_allclose((again.means_ - offset) / units, model.means_, atol=1e-6)
    np.testing.assert_allclose(again.loadings_ / units[:, None], model.loadings_, atol=1e-6)


@pytest.mark.usefixtures("small_blocks")
def test_one_seed_gives_one_fit_from_zarr_and_on_a_cluster(model, client, tmp_path):
    path = write_zarr(tmp_path / "rows.zarr", ROWS, (170, 7))
    again = fit(path, n_factors=3, memory="disk")
    assert_same_fit(again, model, 1e-7)
    scores = again.factor_scores(path)
    assert isinstance(scores, da.Array)
    np.testing.assert_allclose(scores.compute(), model.factor_scores(ROWS), atol=1e-7)
    np.testing.assert_allclose(model.sample_imputations(path, 2).compute(), model.sample_imputations(ROWS, 2))


def test_a_killed_fit_resumes(model, tmp_path, monkeypatch):
    save = Checkpoint.save

    def save_and_stop(self, runs, n_passes):
        save(self, runs, n_passes)
        if len(runs[0].history) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            fit(ROWS, n_factors=3, checkpoint=tmp_path / "state.json")
    assert_same_fit(fit(ROWS, n_factors=3, checkpoint=tmp_path / "state.json"), model)
    with pytest.raises(ValueError, match="n_factors was 3 and is now 2"):
        fit(ROWS, n_factors=2, checkpoint=tmp_path / "state.json")


def test_anchoring_comes_to_the_same_maximum_in_fewer_passes(monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (1500, 1500))
    rows = draw(make_truth(3, 12, 2), 20_000, missing=0.4)[0]
    options = {"n_factors": 2, "method": "exact", "tol": 1e-7}
    anchored, plain = (fit(rows, **options, n_warmup=each) for each in ("auto", 0))
    assert anchored.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=0.05)
    assert anchored.n_passes_ < plain.n_passes_ / 2


def test_files_and_pickles(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    assert (document["version"], "covariances" in document) == (3, False)
    for again in (dm.load(path), pickle.loads(pickle.dumps(model))):
        assert again.get_params() == model.get_params()
        np.testing.assert_array_equal(again.loadings_, model.loadings_)
        np.testing.assert_array_equal(again.sample_imputations(ROWS, 1), model.sample_imputations(ROWS, 1))


def test_the_means_cannot_be_set_apart_from_the_loadings(model):
    changed = pickle.loads(pickle.dumps(model))
    changed.means_ = changed.means_ + 1
    with pytest.raises(ValueError, match="follow from its loadings"):
        changed.predict(ROWS)


def test_samples_have_the_models_moments(model):
    rows, labels = model.sample(30_000, random_state=0)
    np.testing.assert_allclose(rows[labels == 0].mean(axis=0), model.means_[0], atol=0.15)
    np.testing.assert_allclose(np.cov(rows[labels == 0].T), model.covariances_[0], rtol=0.1, atol=0.3)


def test_the_bootstrap_has_the_errors_of_a_mean():
    one = fit(COMPLETE, 1, n_factors=3, method="exact")
    errors = one.bootstrap(COMPLETE, 60).standard_errors
    assert set(errors) == {"weights", "means", "noise_variances"}
    assert np.mean(errors["means"][0] / COMPLETE.std(axis=0)) == pytest.approx(600**-0.5, rel=0.2)
    assert not np.isnan(one.sample_imputations(ROWS, 2)).any()


def test_profiles_merging_stability_outcomes_and_plots(model):
    means, spreads = (
        model.profile(ROWS).pivot(index="cluster", columns="column", values=name).to_numpy(float)
        for name in ("mean", "spread")
    )
    shares, (filled, covariances) = oracle.posteriors(ROWS, shown(model)), oracle.conditionals(ROWS, shown(model))
    shares /= shares.sum(axis=0)
    np.testing.assert_allclose(means, np.einsum("ig,igj->gj", shares, filled), atol=1e-8)
    squares = (filled - means) ** 2 + covariances.diagonal(0, 2, 3)
    np.testing.assert_allclose(spreads**2, np.einsum("ig,igj->gj", shares, squares), 1e-7)
    assert adjusted_rand_score(LABELS, fit(ROWS, 5, n_factors=3).merge(ROWS).predict(ROWS)) > 0.9
    assert model.stability(ROWS, 2).min() > 0.9
    np.testing.assert_allclose(np.sort(model.outcomes(ROWS, LABELS)["mean"]), [0, 1, 2], atol=0.1)
    assert dm.plot_pairs(model, ROWS, columns=[0, 1]).shape == (2, 2)


def test_weights_count_rows():
    counts, options = np.arange(600) % 3, {"n_factors": 3, "method": "exact", "tol": 1e-10}
    weighted, repeated = fit(ROWS, sample_weight=counts, **options), fit(ROWS.repeat(counts, axis=0), **options)
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_, abs=1e-3)
    np.testing.assert_allclose(weighted.means_, repeated.means_, atol=1e-3)


def test_labels_and_the_classifier():
    known = np.where(np.arange(600) % 10, -1, (LABELS + 1) % 3)
    assert np.mean(fit(ROWS, labels=known, n_factors=3).predict(ROWS) == (LABELS + 1) % 3) > 0.97
    classifier = dm.GaussianMixtureClassifier(n_factors="auto", random_state=0).fit(ROWS[:400], LABELS[:400])
    assert classifier.mixtures_[0].n_factors_ == 3
    assert classifier.score(ROWS[400:], LABELS[400:]) > 0.97


@pytest.mark.filterwarnings("ignore:This model takes column")
def test_categories_scales_constants_and_equal_weights_together():
    frame = pd.DataFrame(ROWS).add_prefix("x").assign(x0=np.exp(ROWS[:, 0] / 8), flat=2.0)
    frame["kind"] = np.where(np.arange(600) % 7, np.array(list("abc"))[LABELS], None)
    found = fit(frame, n_factors=3, categorical=["kind"], scales={"x0": "log"}, equal_weights=True)
    assert (found.loadings_.shape, found.loadings_[-1].any(), found.noise_variances_[-1]) == ((41, 3), False, 0)
    np.testing.assert_allclose(found.weights_, 1 / 3)
    filled, deviations = found.impute(frame, return_std=True)
    assert np.mean(filled["kind"] == np.array(list("abc"))[LABELS]) > 0.99
    hole = frame[frame["x0"].isna()].head(1)
    drawn = found.sample_imputations(pd.concat([hole] * 20_000), 1)[0]["x0"]
    assert drawn.mean() == pytest.approx(filled["x0"][hole.index[0]], rel=0.01)
    assert drawn.std() == pytest.approx(deviations["x0"][hole.index[0]], rel=0.03)


def test_factor_scores_follow_xarray(model):
    scores = model.factor_scores(xr.DataArray(ROWS, dims=("station", "depth")))
    assert scores.sizes == {"station": 600, "factor": 3}


def test_a_column_with_three_values_is_not_filled_wildly():
    rows = ROWS.copy()
    rows[3:, 0], rows[:3, 0] = np.nan, [0.0, 1.0, -1.0]
    assert np.abs(fit(rows, n_factors=3, method="exact").impute(rows)[:, 0]).max() < 2


@pytest.mark.parametrize(
    "option",
    [
        {"prior": True},
        {"noise": True},
        {"missingness": "mnarz"},
        {"censored": {0: (-3, None)}},
        {"resolution": 0.1},
        {"init": "complete_cases"},
        {"means_init": np.zeros((3, 40))},
    ],
    ids=lambda option: next(iter(option)),
)
def test_options_that_cannot_work_are_refused_with_the_reason(option):
    with pytest.raises(ValueError, match=f"n_factors does not combine with '{next(iter(option))}': .*n_factors=None"):
        fit(ROWS, n_factors=3, **option)


@pytest.mark.parametrize(("given", "message"), [(40, "more numeric columns"), (0, "at least 1"), ("many", "'auto'")])
def test_a_wrong_number_of_factors(given, message):
    with pytest.raises(ValueError, match=message):
        fit(ROWS, n_factors=given)


def test_the_limits_on_columns_name_their_remedies():
    with pytest.raises(ValueError, match=r"1,000 without factors\. Use n_factors='auto'"):
        fit(da.zeros((10**9, 1001)))
    with pytest.raises(ValueError, match=r"the limit is 20,000\. Choose some with columns="):
        fit(da.zeros((10**9, 20_001)), n_factors="auto")


def test_nothing_is_d_by_d(tmp_path):
    """A table of bytes for each pair of these columns would take 16 MB, and one of numbers 128."""
    generator, labels = np.random.default_rng(0), np.arange(40) % 2
    rows = np.outer(labels, generator.normal(size=4000)) + generator.normal(size=(40, 4000))
    rows[generator.random(rows.shape) < 0.1] = np.nan

    def everything(rows):
        found = dm.select_model(rows, [1, 2, 3], random_state=0).best
        found.save(tmp_path / "model.json")
        assert adjusted_rand_score(labels, dm.load(tmp_path / "model.json").predict(rows)) == 1
        return (
            str(found.summary()),
            found.impute(rows, True),
            found.profile(rows),
            found.sample(2),
            found.residuals(rows),
        )

    everything(rows[:, :300])  # compiles
    tracemalloc.start()
    try:
        everything(rows)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::distmmcem.DataWarning")
def test_one_light_row_does_not_end_the_shrinkage_of_a_sparse_column():
    rows, weights = draw(make_truth(), 600)[0], np.append(np.ones(599), 0.01)
    rows[:4, 0], rows[4:, 0] = [1, -2, 4, 0], np.nan
    models = [dm.GaussianMixture(3, n_factors=3, method="exact", random_state=0) for _ in range(2)]
    even, uneven = (model.fit(rows, sample_weight=own) for model, own in zip(models, [None, weights], strict=True))
    assert uneven.noise_variances_[0] == pytest.approx(even.noise_variances_[0], rel=0.05)
