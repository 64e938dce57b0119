"""Anchored EM reaches the maximum of plain EM in a few passes. With small samples, 30,000 rows are a large table."""

import dask.array as da
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import distmmcem as dm
from distmmcem.components.gaussian import Gaussian
from distmmcem.engine.anchor_sample import AnchorSample, anchor_share
from distmmcem.engine.blocks import open_blocks
from distmmcem.engine.first_pass import Wanted, run_first_pass
from distmmcem.fitting.anchoring import Anchoring
from distmmcem.fitting.surrogate import Surrogate
from distmmcem.fitting.trust import Trust
from distmmcem.interface.attributes import fit_of
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.packing import pack
from distmmcem.model.mstep import Update
from distmmcem.report.progress import ProgressLine
from tests.helpers import METHODS, assert_same_fit, draw, fit, make_mixture, start_at

TRUTH = make_mixture(3, 3, separation=2.5)
X, COMPONENTS = draw(TRUTH, 30_000)
WEIGHTS = np.random.default_rng(0).lognormal(0, 1.5, len(X))
QUICK = {"n_init": 1}


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (4_000, 4_000))


def maximum_near(model, rows=X, **data):
    """By plain EM on all rows."""
    options = model.get_params() | start_at(fit_of(model).parameters) | {"method": "exact", "n_warmup": 0, "tol": 1e-9}
    options["weights_init"] = model.weights_ / model.weights_.sum()
    return fit(rows, **options, **data).history_[-1]


def passes_over(cells, weights=None):
    tiles = pack(cells, weights)
    return lambda steps: [step(tiles) for step in steps]


@pytest.mark.parametrize("options", [{}, {"missingness": "mnarzj", "noise": True, "resolution": 0.3}])
def test_a_sample_that_is_the_table_makes_the_surrogate_exact_and_no_trust_makes_it_em(options):
    rows = X[:500]
    here, there = (fit_of(fit(rows, max_iter=n, **start_at(TRUTH), **options)) for n in (1, 5))
    anchor, step = (EStep(Gaussian(each.family).mixture(each.parameters), Sampler()) for each in (here, there))
    table = passes_over(rows)
    (at_anchor, expected), other_rows = table([anchor, step]), passes_over(X[500:700], np.full(200, 2.5))
    (found,) = Surrogate(Gaussian(here.family), anchor, at_anchor, table, trust=1.0)([step])
    for name, value in vars(expected).items():
        np.testing.assert_allclose(getattr(found, name), value, atol=1e-8)

    # Whatever the sample, it has the table's slope at the anchor.
    def along(share):
        mine, its = (each.family.estimates(each.parameters) for each in (here, there))
        between = here.family.with_estimates(here.parameters, {k: v + share * (its[k] - v) for k, v in mine.items()})
        return EStep(Gaussian(here.family).mixture(between), Sampler())

    def slope(evaluate):
        ahead, behind = evaluate([along(1e-4), along(-1e-4)])
        return (ahead.log_likelihood - behind.log_likelihood) / 2e-4

    for trust in (0.0, 1.0):
        assert slope(Surrogate(Gaussian(here.family), anchor, at_anchor, other_rows, trust)) == pytest.approx(
            slope(table), rel=1e-4
        )
    assert slope(other_rows) != pytest.approx(slope(table), rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_few_passes_lose_no_likelihood(method):
    anchored, plain = (fit(X, method=method, n_warmup=each, tol=1e-5, **QUICK) for each in ("auto", 10))
    assert anchored.converged_
    assert anchored.n_passes_ <= 5
    assert plain.n_passes_ >= plain.n_iter_ + 2 > anchored.n_passes_
    assert anchored.log_likelihood_ > plain.log_likelihood_ - (0.05 if method == "exact" else 1)
    assert anchored.log_likelihood_ == anchored.history_.max()
    counted = (~np.isnan(X)).any(axis=1).sum()
    assert anchored.score(X) * counted == pytest.approx(anchored.log_likelihood_, rel=1e-12)


def test_overlapping_clusters_take_a_fraction_of_the_passes():
    rows = draw(make_mixture(3, 3, separation=0.9), 30_000)[0]
    anchored, plain = (fit(rows, method="exact", n_warmup=each, **QUICK) for each in ("auto", 10))
    assert 2 * anchored.n_passes_ < plain.n_passes_
    assert anchored.log_likelihood_ > maximum_near(anchored, rows) - 0.1
    assert (np.diff(anchored.history_) >= 0).all()


@pytest.mark.parametrize(
    ("options", "data"),
    [
        ({"covariance_type": "VEI"}, {}),
        ({"covariance_type": "VVE"}, {}),
        ({"missingness": "mnarzj", "noise": True}, {}),
        ({"equal_weights": True, "resolution": 0.5}, {}),
        ({"weight_kind": "survey"}, {"sample_weight": WEIGHTS}),
        ({}, {"labels": np.where(np.arange(len(X)) % 20, -1, COMPONENTS), "sample_weight": WEIGHTS.round()}),
    ],
)
def test_with_other_options(options, data):
    model = fit(X, method="exact", **QUICK, **options, **data)
    assert model.n_passes_ <= 10
    assert model.history_[-1] > maximum_near(model, **data) - 0.1


@pytest.mark.parametrize("method", ["mmcem1", "mmcem2"])
def test_the_result_is_a_monte_carlo_step_on_all_rows(method, monkeypatch):
    """Taken again, as the first step of an ordinary fit from where the warm-up ended."""
    ends, call = [], Anchoring.__call__
    monkeypatch.setattr(Anchoring, "__call__", lambda *arguments: ends.append(call(*arguments)) or ends[-1])
    model = fit(X, method=method, **QUICK)
    assert_same_fit(model, fit(X, method=method, max_iter=1, **start_at(ends[-1].result.parameters)))
    assert not np.allclose(model.means_, fit(X, method="exact", **QUICK).means_, atol=1e-4)


def test_patience_and_max_iter_keep_their_meaning():
    assert fit(X, patience=3, **QUICK).n_iter_ >= 3
    for method in METHODS:
        cut = fit(X, method=method, tol=0, n_draws=10**9, max_iter=2, **QUICK)
        assert not cut.converged_
        assert cut.n_passes_ <= 5


def test_a_few_iterations_from_a_given_start_are_plain_em():
    rows = draw(TRUTH, 30_000, missing=0)[0]
    densities = [multivariate_normal(*each).pdf(rows) for each in zip(TRUTH.means, TRUTH.covariances, strict=True)]
    joint = TRUTH.weights[:, None] * densities
    posteriors = joint / joint.sum(axis=0)
    expected = posteriors @ rows / posteriors.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fit(rows, max_iter=1, **start_at(TRUTH)).means_, expected, atol=1e-10)
    assert fit(rows, max_iter=11, **start_at(TRUTH)).n_iter_ == 11
    assert fit(rows, **start_at(TRUTH)).n_passes_ <= 6


def test_on_a_small_table_the_warm_up_is_the_papers():
    assert_same_fit(fit(X[:4000], **QUICK), fit(X[:4000], n_warmup=10, **QUICK), 0)


def test_a_sample_that_misleads_costs_passes_and_no_likelihood(monkeypatch):
    honest, call = fit(X, method="exact", **QUICK), AnchorSample.__call__
    monkeypatch.setattr(AnchorSample, "__call__", lambda *given: [each.times(3) for each in call(*given)])
    misled = fit(X, method="exact", **QUICK)
    assert misled.n_passes_ > honest.n_passes_
    assert (np.diff(misled.history_) >= 0).all()
    assert misled.converged_
    assert misled.log_likelihood_ == pytest.approx(honest.log_likelihood_, abs=0.1)


def test_trust_follows_how_promises_came_true():
    trust = Trust(reach=16.0, promise=10.0)
    assert [trust.judged(gain).reach for gain in (9, 5, 1, -50)] == [64, 16, 4, 4]
    assert trust.judged(0).judged(0).is_lost
    assert not Trust(reach=1.0, fallback=Update(TRUTH, False)).is_lost  # its last step has yet to be judged


@pytest.mark.parametrize(("method", "exaggeration"), [("exact", 1), ("mmcem2", 1), ("mmcem1", 3)])
def test_stopping_after_every_pass_changes_nothing(method, exaggeration, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    call = AnchorSample.__call__
    monkeypatch.setattr(AnchorSample, "__call__", lambda *given: [each.times(exaggeration) for each in call(*given)])
    options = {"method": method, "patience": 2, "tol": 1e-5, **start_at(TRUTH)}
    expected = fit(X, **options)
    monkeypatch.setattr(ProgressLine, "iteration", interrupt)
    for _ in range(expected.n_passes_ - 1):
        with pytest.raises(KeyboardInterrupt):
            fit(X, checkpoint=tmp_path / "state.json", **options)
    resumed = fit(X, checkpoint=tmp_path / "state.json", **options)
    assert_same_fit(resumed, expected, 0)
    assert resumed.n_passes_ == expected.n_passes_


@pytest.mark.parametrize("memory", ["stream", "resident", "disk"])
def test_one_seed_gives_one_fit(memory, small_blocks):
    rows = (X + np.array([0, 1e5, 0])).astype("f4")
    expected = fit(rows, sample_weight=WEIGHTS, **QUICK)
    assert_same_fit(fit(da.from_array(rows, 7_001), sample_weight=WEIGHTS, memory=memory, **QUICK), expected)


def test_a_grid_shares_its_few_passes():
    options = {"n_components": [2, 3, 4], "covariance_types": ["EEE", "VVV"], "random_state": 0, **QUICK}
    anchored, plain = (dm.select_model(X, n_warmup=each, **options).best for each in ("auto", 10))
    assert (
        (anchored.covariance_type, anchored.n_components) == (plain.covariance_type, plain.n_components) == ("VVV", 3)
    )
    assert anchored.n_passes_ <= 7 < plain.n_passes_
    assert anchored.bic_ < plain.bic_ + 2


def test_the_sample_estimates_the_sums_of_skewed_weights_and_rare_classes():
    labels = np.where(np.arange(len(X)) < 30, 1, -1)
    step = EStep(Gaussian(fit_of(fit(X[:99], labels=labels[:99], max_iter=1)).family).mixture(TRUTH), Sampler())
    totals = []
    for seed in range(20):
        with open_blocks(X, WEIGHTS, labels) as blocks:
            found = run_first_pass(blocks, 3, seed, Wanted(anchor=True))
        sample = AnchorSample(found.even, found.sample, np.zeros(3))
        totals.append(sample([step])[0].n_rows / found.total_weight)
        sample.close()
    assert abs(np.mean(totals) - 1) < 0.01
    assert np.std(totals) < 0.02


def test_the_sample_is_bounded():
    sizes = [n_rows * anchor_share(n_rows, 10, 100_000) for n_rows in (200_000, 300_000, 10**6, 4 * 10**6, 10**10)]
    np.testing.assert_allclose(sizes, [0, 150_000, 250_000, 500_000, 800_000])


def test_the_count_is_stored(tmp_path):
    model = fit(X, **QUICK)
    model.save(tmp_path / "model.json")
    loaded = dm.load(tmp_path / "model.json")
    assert (loaded.n_passes_, loaded.n_warmup) == (model.n_passes_, "auto")
    assert f"{model.n_passes_} passes" in repr(loaded.summary())
