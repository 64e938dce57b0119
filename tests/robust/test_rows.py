"""Student t components."""

import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.components.factors import OnFactors
from distmmcem.components.gaussian import Gaussian
from distmmcem.kernels.draws import Sampler
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.packing import pack
from distmmcem.model.covariance import MODELS
from distmmcem.model.family import Family
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.factors import CommonFactors
from distmmcem.model.terms.robust import TAILS, RobustRows
from tests.factors.common import MADE_UP, make_truth, written_out
from tests.helpers import assert_same_fit, assert_same_parameters, fit, make_mixture
from tests.robust import oracle

pytestmark = pytest.mark.usefixtures("brief_searches")
FREEDOM = np.array([3.0, 6.0, 30.0])
TRUTH = make_mixture(3, 4, separation=4.0)
ROWS, LABELS = oracle.draw(TRUTH, 1500)


def case(kind):
    """A component, its parameters, the same written out, and rows of several patterns."""
    terms = [RobustRows()]
    if kind == "factors":
        truth = make_truth(3, 9, 2)
        terms.insert(0, CommonFactors(2, count=2, least=np.full(9, 1e-9), variances=np.ones(9)))
    else:
        truth = make_mixture(3, 26 if kind == "sparse" else 5, diagonal=kind == "diagonal")
    family, whole = Family(MODELS["VVI" if kind == "diagonal" else "VVV"], 3, tuple(terms)), truth
    component, whole = (OnFactors(family, terms[0]), written_out(truth)) if truth.factors else (Gaussian(family), truth)
    rows = oracle.draw(whole, 150, missing=0.7 if kind == "sparse" else 0.3)[0]
    rows[100:] = np.where(np.arange(rows.shape[1]) == 1, np.nan, np.nan_to_num(rows[100:]))
    return component, replace(truth, tables={TAILS: 1 / FREEDOM[:, None]}), whole, rows[~np.isnan(rows).all(axis=1)]


KINDS = pytest.mark.parametrize("kind", ["full", "diagonal", "sparse", "factors"])


@KINDS
def test_densities_posteriors_and_holes(kind):
    component, parameters, whole, rows = case(kind)
    found, joint = (
        component.describe(parameters, rows, fill=True, deviations=True),
        oracle.log_joint(rows, whole, FREEDOM),
    )
    np.testing.assert_allclose(found.log_density, special.logsumexp(joint, axis=1), 1e-10)
    np.testing.assert_allclose(found.posteriors, special.softmax(joint, axis=1), atol=1e-10)
    np.testing.assert_allclose([found.filled, found.deviations], oracle.imputation(rows, whole, FREEDOM), 1e-8, 1e-9)


@KINDS
def test_an_exact_iteration(kind):
    component, parameters, whole, rows = case(kind)
    floor, statistics = Floor(np.zeros(rows.shape[1]), 0.1), component.e_step(parameters)(pack(rows))
    found, (expected, freedom) = (
        component.maximise(floor, parameters, statistics).parameters,
        oracle.update(rows, whole, FREEDOM),
    )
    np.testing.assert_allclose(1 / found.tables[TAILS][:, 0], freedom, 1e-8)
    if kind != "factors":
        kept = np.eye(rows.shape[1]) if kind == "diagonal" else 1
        assert_same_parameters(replace(found, tables={}), replace(expected, covariances=expected.covariances * kept))


@KINDS
@pytest.mark.parametrize("draws_labels", [False, True])
def test_the_monte_carlo_steps_are_unbiased(kind, draws_labels):
    component, parameters, _, rows = case(kind)

    def figures(sampler):
        found = component.e_step(parameters, sampler)(tiles)
        found = getattr(found, "latent", found)
        return np.concatenate([found.first.ravel(), found.second.diagonal(0, 1, 2).ravel(), found.scales.ravel()])

    tiles = pack(rows)
    drawn = np.array([figures(Sampler(2, draws_labels, np.uint64(7919 * key))) for key in range(400)])
    assert (np.abs(drawn.mean(axis=0) - figures(Sampler())) <= 4.5 * drawn.std(axis=0) / 20 + 1e-9).all()


@KINDS
def test_draws_follow_the_conditional_t(kind):
    component, parameters, whole, rows = case(kind)
    row, one = rows[[-1]], np.array([0])
    drawn = sample_missing(
        row.repeat(20_000, axis=0),
        np.arange(20_000, dtype=np.uint64),
        [component.mixture(parameters)],
        [np.uint64(1)],
        one.repeat(20_000),
    )
    shares, (completed, spreads) = (
        special.softmax(oracle.log_joint(row, whole, FREEDOM)[0]),
        oracle.oracle.conditionals(row, whole),
    )
    given = FREEDOM + row.size - 1
    scales = np.sqrt(spreads[0, :, 1, 1] * (FREEDOM + oracle.distances(row, whole)[0]) / given)
    assert (
        stats.kstest(
            drawn[:, 0, 1], lambda x: stats.t.cdf(x[:, None], given, completed[0, :, 1], scales) @ shares
        ).pvalue
        > 0.01
    )


@pytest.mark.parametrize("name", [name for name in MODELS if len(name) == 3])
def test_exact_em_never_falls(name):
    model = fit(ROWS[:300], covariance_type=name, robust="rows", method="exact", n_init=1, tol=0, max_iter=25)
    assert model.n_iter_ > 8
    assert np.diff(model.history_).min() >= 0
    assert model.n_parameters_ == 3 + Family(MODELS[name], 3).n_parameters(4)


@pytest.fixture(scope="module")
def model():
    return fit(ROWS, robust="rows")


def test_a_fit_finds_the_clusters_and_their_tails(model):
    assert adjusted_rand_score(LABELS, model.predict(ROWS)) > 0.8
    np.testing.assert_allclose(model.degrees_of_freedom_, 4, atol=1.2)
    shown = Parameters(model.weights_, model.means_, model.covariances_)
    joint = oracle.log_joint(ROWS[:50], shown, model.degrees_of_freedom_)
    np.testing.assert_allclose(model.score_samples(ROWS[:50]), special.logsumexp(joint, axis=1), atol=1e-9)
    assert "Student t mixture VVV" in str(model.summary())
    assert not model.notes_


def test_the_grid_finds_three_where_gaussians_take_more():
    options = {"covariance_types": "VVV", "method": "exact", "random_state": 0}
    assert dm.select_model(ROWS, range(1, 7), robust="rows", **options).best.n_components == 3
    assert dm.select_model(ROWS, range(1, 9), **options).best.n_components > 3


def test_on_gaussian_rows_it_tends_to_the_gaussian_fit():
    rows = oracle.draw(TRUTH, 3000, np.inf)[0]
    plain, robust = (fit(rows, method="exact", robust=each) for each in (None, "rows"))
    assert robust.degrees_of_freedom_.min() > 30
    assert robust.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=3)
    np.testing.assert_allclose(robust.means_, plain.means_, atol=0.02)
    assert plain.degrees_of_freedom_ is None
    assert not plain.notes_


def test_a_plain_fit_advises_it():
    assert any(note.endswith("Use robust='rows'.") for note in fit(ROWS).notes_)


def test_on_factors():
    rows, labels = oracle.draw(written_out(make_truth(3, 40, 3, separation=5.0)), 1500)
    model = fit(rows, n_factors="auto", robust="rows", method="exact", tol=1e-7)
    assert adjusted_rand_score(labels, model.predict(rows)) > 0.85
    assert np.diff(model.history_).min() >= 0
    np.testing.assert_allclose(model.degrees_of_freedom_, 4, atol=0.8)
    assert any(note.endswith("Use robust='rows'.") for note in fit(rows, n_factors=3).notes_)


@pytest.mark.parametrize("missing", [0, 0.75])
def test_the_floor_of_smooth_profiles_is_not_taken_for_heavy_tails(missing):
    rows = MADE_UP["ocean_profiles"](1500)[0]
    rows[::2][np.random.default_rng(0).random((750, 100)) < missing] = np.nan
    model = fit(rows, 6, n_factors="auto", robust="rows", method="exact", tol=0, max_iter=15)
    assert model.degrees_of_freedom_.min() > 20
    assert model.n_iter_ == 15
    assert np.diff(model.history_).min() >= 0


def test_with_the_rounding_bound_em_climbs_its_own_objective():
    rows = (ROWS[:200] / 2).round()
    model = fit(rows, robust="rows", resolution=1, method="exact", tol=0, max_iter=30)
    assert np.diff(model.history_).min() >= 0
    assert model.n_iter_ > 10
    traces, counts = np.linalg.inv(model.covariances_).trace(0, 1, 2) / 12, (~np.isnan(rows)).sum(axis=1)[:, None]
    shown, freedom = Parameters(model.weights_, model.means_, model.covariances_), model.degrees_of_freedom_
    squared = oracle.distances(rows, shown)
    joint = oracle.log_joint(rows, shown, freedom) - (freedom + counts) / 2 * np.log1p(traces / (freedom + squared))
    assert model.log_likelihood_ == pytest.approx(special.logsumexp(joint[counts[:, 0] > 0], axis=1).sum())


@pytest.mark.usefixtures("small_blocks")
def test_chunks_checkpoints_files_and_pickles(model, tmp_path):
    for _ in ("written", "and read"):
        assert_same_fit(fit(da.from_array(ROWS, 400), robust="rows", checkpoint=tmp_path / "state.json"), model, 1e-7)
    model.save(tmp_path / "model.json")
    for again in (dm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert again.robust == "rows"
        np.testing.assert_array_equal(again.sample_imputations(ROWS, 1), model.sample_imputations(ROWS, 1))


def test_anchoring_comes_to_the_same_maximum(monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (2000, 2000))
    rows = oracle.draw(TRUTH, 30_000)[0]
    anchored, plain = (fit(rows, robust="rows", method="exact", n_warmup=each) for each in ("auto", 0))
    assert anchored.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=0.1)
    assert anchored.n_passes_ < plain.n_passes_


def test_samples_profiles_and_the_bootstrap(model):
    rows, labels = model.sample(30_000, random_state=0)
    law = stats.t(model.degrees_of_freedom_[0], model.means_[0, 0], np.sqrt(model.covariances_[0, 0, 0]))
    assert stats.kstest(rows[labels == 0, 0], law.cdf).pvalue > 0.01
    profile = model.profile(rows).query("cluster == 0 and column == 0")
    assert profile["spread"].item() == pytest.approx(law.std(), rel=0.1)
    errors = pickle.loads(pickle.dumps(model)).bootstrap(ROWS, 10).standard_errors["degrees_of_freedom"]
    assert ((errors > 0.1) & (errors < 2)).all()


def test_with_other_options():
    frame = (
        pd.DataFrame(ROWS[:600])
        .add_prefix("x")
        .assign(x0=np.exp(ROWS[:600, 0] / 10), kind=np.array(list("abc"))[LABELS[:600]])
    )
    options = {"categorical": ["kind"], "scales": {"x0": "log"}, "prior": True, "missingness": "mnarz", "noise": True}
    model = fit(frame, robust="rows", method="exact", **options)
    assert np.diff(model.history_).min() >= 0
    assert adjusted_rand_score(LABELS[:600], model.predict(frame)) > 0.95
    assert (model.impute(frame)["x0"] > 0).all()
    classifier = dm.GaussianMixtureClassifier(2, covariance_type="VVV", robust="rows", random_state=0)
    assert classifier.fit(ROWS[:600], LABELS[:600]).score(ROWS[600:], LABELS[600:]) > 0.9


def test_what_is_refused(model):
    with pytest.raises(ValueError, match="does not combine with censored cells"):
        fit(ROWS, robust="rows", censored={0: (-3, None)})
    with pytest.raises(ValueError, match="Choose one of 'rows', 'cells'"):
        fit(ROWS, robust=True)
    with pytest.raises(ValueError, match="Use n_factors='auto', or robust='rows'"):
        fit(ROWS, robust="cells")


@pytest.mark.filterwarnings("ignore:.*gross outliers")
def test_a_few_bad_rows_do_not_make_the_floor_look_like_heavy_tails():
    generator = np.random.default_rng(0)
    rows = generator.normal([[0, 0, 0], [5, 0, 0]] * 750) @ generator.normal(size=(3, 40))
    rows += generator.normal(size=rows.shape) * np.where(np.arange(1500) < 3, 3, 0.05)[:, None]
    model = fit(rows, 2, n_factors=3, robust="rows", method="exact")
    assert model.degrees_of_freedom_.min() > 10
    assert "the criteria use a lower bound" in str(model.summary())


def test_an_empty_row_has_the_weights_despite_rounding_and_categories():
    table = pd.DataFrame((ROWS[:200] / 2).round()).add_prefix("x").assign(kind=["a", "b"] * 100)
    table.iloc[0] = None
    model = fit(table, robust="rows", resolution=1, categorical=["kind"], method="exact")
    assert model.score_samples(table)[0] == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(model.predict_proba(table)[0], model.weights_)


def test_degrees_of_freedom_that_head_for_a_gaussians_do_not_hold_up_the_fit():
    model = fit(load_iris().data, 2, covariance_type="VEV", robust="rows")
    assert model.converged_
    assert model.degrees_of_freedom_.max() > 100
