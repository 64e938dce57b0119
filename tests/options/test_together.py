"""What holds for every option, alone and combined."""

import json
from dataclasses import replace
from functools import cache

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import distmmcem as dm
from distmmcem.components.gaussian import Gaussian
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.interface.attributes import fit_of
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.packing import pack
from tests import oracle
from tests.engine.test_one_seed_one_fit import chunks
from tests.helpers import (
    METHODS,
    MODELS,
    assert_same_fit,
    assert_same_parameters,
    fit,
    make_mixture,
    parameters_of,
    start_at,
)
from tests.options.common import informative, partly, with_outliers

TRUTH = make_mixture(3, 3, separation=1.5)
X, CLASSES = informative(TRUTH, [[0.05], [0.3], [0.5]], 570)
X = with_outliers(X, 0.05, 12)
LABELS = partly(np.append(CLASSES, [-1] * 30), 0.15)
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(X)) * 0.7
SINGLE = {
    "mnarz": {"missingness": "mnarz"},
    "mnarzj": {"missingness": "mnarzj"},
    "labels": {"labels": LABELS},
    "prior": {"prior": "default"},
    "noise": {"noise": True},
    "equal": {"equal_weights": True},
}
OPTIONS = SINGLE | {"all": {key: value for each in SINGLE.values() for key, value in each.items()}}
each_option = pytest.mark.parametrize("option", OPTIONS)


@each_option
def test_the_exact_update_and_the_results_equal_the_oracle(option):
    options = OPTIONS[option]
    first, second = (
        fit(X, **start_at(TRUTH), **options, method="exact", max_iter=n, sample_weight=WEIGHTS) for n in (1, 2)
    )
    known = {name: options[name] for name in ("labels", "missingness", "equal_weights") if name in options}
    expected = oracle.extended_update(X, parameters_of(first), WEIGHTS, prior=first.prior_, **known)
    assert_same_parameters(second, expected, 1e-9)

    assert np.isnan(X).all(axis=1).sum() > 10
    counted = WEIGHTS * (~np.isnan(X).all(axis=1) | ("missingness" in options))
    labelled = np.maximum(counted, WEIGHTS * (LABELS >= 0) * ("labels" in options))
    joint = oracle.extended_log_joint(X, expected, WEIGHTS, options.get("labels"))
    assert second.log_likelihood_ == pytest.approx(labelled @ logsumexp(joint, axis=1), rel=1e-10)
    assert second.summary()["n_rows"] == pytest.approx(labelled.sum())
    joint = oracle.extended_log_joint(X, expected, WEIGHTS)
    np.testing.assert_allclose(second.predict_proba(X), softmax(joint, axis=1), atol=1e-9)
    np.testing.assert_allclose(second.score_samples(X), logsumexp(joint, axis=1), atol=1e-9)
    assert second.score(X, sample_weight=WEIGHTS) == pytest.approx(
        np.average(logsumexp(joint, axis=1), weights=counted)
    )


@pytest.mark.parametrize("name", ["VVV", "VVI"])
@pytest.mark.parametrize("draws_labels", [False, True])
def test_monte_carlo_steps_average_to_the_exact_one_on_both_paths(name, draws_labels):
    fitted = fit_of(fit(X, **OPTIONS["all"], covariance_type=name, max_iter=2, n_init=1))
    mixture = Gaussian(fitted.family).mixture(fitted.parameters)

    def statistics(sampler, common):
        found = EStep(mixture, sampler)(pack(X, WEIGHTS, labels=LABELS, common=common))
        return np.concatenate([found.weights, found.first, found.second, found.missing], axis=None)

    exact = statistics(Sampler(), 1)
    samplers = [Sampler(3, draws_labels, np.uint64(key * 7919)) for key in range(300)]
    drawn = np.array([statistics(sampler, 1) for sampler in samplers])
    assert (np.abs(drawn.mean(axis=0) - exact) <= 4.5 * drawn.std(axis=0) / np.sqrt(len(drawn)) + 1e-9).all()
    assert (drawn.std(axis=0)[:4] > 0.1).all() == draws_labels
    np.testing.assert_allclose(statistics(Sampler(), 10**9), exact, atol=1e-9)
    np.testing.assert_allclose(statistics(samplers[1], 10**9), drawn[1], atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("option", ["prior", "all"])
def test_every_plain_step_climbs_for_all_models(name, option, monkeypatch):
    """The loop would hide a fall in its history, so the objective is taken as it is scored."""
    from distmmcem.fitting import acceleration
    from distmmcem.model.family import Family

    scores, score = [], Family.score
    monkeypatch.setattr(acceleration, "PLAIN_STEPS", 100)
    monkeypatch.setattr(
        Family, "score", lambda self, *rest: (found := score(self, *rest), self.terms and scores.append(found))[0]
    )
    model = fit(
        X[::4],
        **start_at(TRUTH),
        **_rows(OPTIONS[option], slice(None, None, 4)),
        covariance_type=name,
        method="exact",
        tol=0,
        max_iter=25,
    )
    objectives = [each.objective for each in scores]
    assert len(objectives) > 10
    assert np.diff(objectives).min() > -1e-9
    np.testing.assert_allclose(model.history_, objectives, rtol=1e-12)


@pytest.mark.parametrize("option", ["mnarz", "noise", "equal", "all"])
@pytest.mark.filterwarnings("ignore:Components 0 and 1 are all but")
def test_extrapolations_keep_the_constraints_and_reach_the_same_maximum(option, monkeypatch):
    from distmmcem.fitting import acceleration

    options = {**start_at(TRUTH), **OPTIONS[option], "covariance_type": "EEE", "method": "exact", "tol": 1e-12}
    quick = fit(X, **options)
    monkeypatch.setattr(acceleration, "PLAIN_STEPS", 10**6)
    plain = fit(X, **options)
    assert quick.n_iter_ < plain.n_iter_
    assert_same_parameters(quick, plain, 1e-3)
    assert quick.weights_.sum() + quick.noise_weight_ == pytest.approx(1, abs=1e-14)
    assert np.ptp(quick.weights_) == 0 or "equal_weights" not in options


def _rows(options, rows):
    return options | ({"labels": options["labels"][rows]} if "labels" in options else {})


BRIEF = {"n_warmup": 3, "max_iter": 5, "n_init": 2}
WITH_MOVES = BRIEF | {"n_init": 3}  # the fewest starts after which the search splits and merges


@cache
def in_memory(option, method):
    return fit(X, method=method, **(OPTIONS[option] if option else {}), **BRIEF)


@each_option
@settings(max_examples=8)
@given(
    rows=chunks(len(X)),
    labels=chunks(len(X)),
    method=st.sampled_from(METHODS),
    memory=st.sampled_from(["resident", "stream"]),
)
def test_one_seed_gives_one_fit_for_any_chunking(option, small_blocks, monkeypatch, rows, labels, method, memory):
    monkeypatch.setattr("distmmcem.engine.sizing.BLOCK_BYTES", 9000)
    options = OPTIONS[option] | ({"labels": da.from_array(LABELS, (labels,))} if "labels" in OPTIONS[option] else {})
    found = fit(da.from_array(X, (rows, -1)), method=method, memory=memory, **options, **BRIEF)
    assert_same_fit(found, in_memory(option, method))


def test_on_a_process_cluster_with_a_sample_for_the_start(client, small_blocks, monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (150, 150))
    monkeypatch.setattr("distmmcem.engine.sizing.BLOCK_BYTES", 9000)
    first, second = (fit(da.from_array(X, size), **OPTIONS["all"], **WITH_MOVES) for size in (70, 250))
    assert_same_fit(first, second)


@each_option
def test_units_and_offsets_change_only_that(option):
    expected, moved = (fit(rows, method="exact", **OPTIONS[option], **WITH_MOVES) for rows in (X, X * 2.0**-20 + 16))
    np.testing.assert_allclose((moved.means_ - 16) * 2.0**20, expected.means_, atol=1e-4)
    np.testing.assert_allclose(moved.predict_proba(X * 2.0**-20 + 16), expected.predict_proba(X), atol=1e-4)


@each_option
def test_the_model_file_and_the_summary_hold_it(option, tmp_path):
    model = in_memory(option, "mmcem2")
    model.save(tmp_path / "model.json")
    loaded = dm.load(tmp_path / "model.json")
    assert loaded.get_params() == model.get_params()
    assert loaded.summary() == model.summary() == json.loads(json.dumps(model.summary()))
    assert model.summary().remarks() != in_memory(None, "mmcem2").summary().remarks()
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    np.testing.assert_array_equal(loaded.impute(X), model.impute(X))


@each_option
def test_a_checkpoint_resumes_it_and_tells_it_from_a_plain_fit(option, tmp_path, monkeypatch):
    save, path = Checkpoint.save, tmp_path / "state.json"

    def interrupted(self, runs, n_passes):
        save(self, runs, n_passes)
        if len(runs[-1].history) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fit(X, **OPTIONS[option], **BRIEF, checkpoint=path)
    with pytest.raises(ValueError, match=f"another fit: .*{next(iter(OPTIONS[option]))}"):
        fit(X, **BRIEF, checkpoint=path)
    assert_same_fit(fit(X, **OPTIONS[option], **BRIEF, checkpoint=path), in_memory(option, "mmcem2"))


@each_option
def test_selection_fits_what_a_single_fit_does(option):
    options = {**OPTIONS[option], "method": "exact", "random_state": 0}
    best = dm.select_model(X, 3, ["EEE", "VVV"], **options).best
    alone = fit(X, covariance_type=best.covariance_type, **options)
    assert best.n_parameters_ == alone.n_parameters_
    assert best.bic_ == pytest.approx(alone.bic_, abs=0.5)


@pytest.mark.parametrize("init", ["auto", "complete_cases"])
@pytest.mark.parametrize("method", METHODS)
def test_all_options_together_find_the_truth(method, init):
    rates = np.array([[0.05, 0.1, 0.2], [0.3, 0.1, 0.3], [0.5, 0.4, 0.1]])
    equal = replace(TRUTH, proportions=np.full(3, 1 / 3))
    rows, classes = informative(equal, rates, 9500)
    labels = partly(np.append(classes, [-1] * 500), 0.02)
    model = fit(with_outliers(rows, 0.05, 12), **OPTIONS["all"] | {"labels": labels}, method=method, init=init)
    np.testing.assert_allclose(model.means_, TRUTH.means, atol=0.12)
    np.testing.assert_allclose(model.missing_rates_, rates, atol=0.035)
    assert model.noise_weight_ == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missingness": "mnar"}, "Unknown missingness 'mnar'. Choose one of 'ignorable', 'mnarz', 'mnarzj'"),
        ({"noise": "yes"}, "noise must be True or False"),
        ({"equal_weights": None}, "equal_weights must be True or False"),
        ({"prior": "flat"}, "prior must be None, 'default' or a dictionary"),
        ({"prior": {"kappa": 1}}, "some of 'shrinkage', 'mean', 'dof', 'scale'"),
        ({"prior": {"dof": 0}}, "above 0"),
        ({"prior": {"shrinkage": -1}}, "at least 0"),
        ({"prior": {"mean": [0, 0]}}, r"need shape \(3,\)"),
        ({"prior": {"scale": np.ones((3, 3))}}, "not positive definite"),
        ({"labels": LABELS[:5]}, "labels has shape"),
        ({"labels": LABELS + 2}, "go up to 4, which needs n_components=5"),
        ({"labels": np.full(600, -2)}, "label of row 0 is -2"),
        ({"labels": da.arange(600, chunks=100) / 2}, "label of row 1 is 0.5"),
        ({"labels": ["a"] * 600}, "GaussianMixtureClassifier"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, **options)
