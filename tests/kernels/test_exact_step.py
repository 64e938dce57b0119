from functools import cache

import numpy as np
import pytest

from distmmcem.kernels import workspace
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.packing import pack
from distmmcem.kernels.tiles import MIXED, Tiles
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.covariance import MODELS
from distmmcem.model.floor import Floor
from distmmcem.model.marks import Marks
from distmmcem.model.mstep import maximise
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import LevelTerms, LogDensity
from tests import oracle
from tests.helpers import assert_same_parameters, draw, make_mixture

NEVER = 10**9
PATHS = ["shared", "precision", "covariance", "one root", "as packed"]


def run(path, X, parameters, monkeypatch, sampler=Sampler(), weights=None, diagonal=False):  # noqa: B008
    """The statistics when every row takes `path`."""
    tiles = pack(X, weights, common={"shared": 1, "as packed": None}.get(path, NEVER))
    if path != "as packed":
        assert set(tiles.kinds == MIXED) == {path != "shared"}
    mixture = Mixture.of(parameters, diagonal)
    with monkeypatch.context() as patch:
        if path in ("precision", "covariance"):
            mixture = mixture._replace(inflation=np.full(len(parameters.means), 1e9 if path == "covariance" else 1.0))
        if path == "one root":
            patch.setattr(workspace, "_MAX_ROOT_BYTES", 0)
        return EStep(mixture, sampler)(tiles)


def update(statistics, parameters, name="VVV"):
    floor = Floor(np.full(parameters.means.shape[1], 1e-30), 0.0)
    return maximise(MODELS[name], floor, parameters, statistics).parameters


@cache
def worked_out(n_rows, n_columns, missing):
    """A weighted table, and the oracle's update, log-densities and posteriors."""
    truth = make_mixture(2, n_columns, separation=1 / np.sqrt(n_columns))
    X, _ = draw(truth, n_rows, missing)
    weights = np.random.default_rng(0).integers(0, 4, n_rows) * 0.7
    expected = oracle.exact_update(X, truth, weights), oracle.log_density(X, truth), oracle.posteriors(X, truth)
    return truth, X, weights, expected


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("n_rows", "n_columns", "missing"), [(70, 1, 0.2), (500, 3, 0.4), (300, 10, 0.2), (300, 9, 0.8), (450, 70, 0.1)]
)
def test_equals_the_oracle(path, n_rows, n_columns, missing, monkeypatch):
    truth, X, weights, (updated, log_densities, posteriors) = worked_out(n_rows, n_columns, missing)
    statistics = run(path, X, truth, monkeypatch, weights=weights)

    assert_same_parameters(update(statistics, truth), updated, 1e-9)
    counted = weights * ~np.isnan(X).all(axis=1)
    assert statistics.n_rows == pytest.approx(counted.sum(), rel=1e-13)
    assert statistics.log_likelihood == pytest.approx(weights @ log_densities, rel=1e-12)
    assert statistics.hard_entropy == pytest.approx(-counted @ np.log(posteriors.max(axis=1)), rel=1e-10)


@pytest.mark.parametrize("sampler", [Sampler(), Sampler(5, True, np.uint64(7))])
def test_tiles_from_a_processor_of_another_width(sampler):
    truth = make_mixture(3, 5)
    X, classes = draw(truth, 900)
    generator = np.random.default_rng(0)
    sides = (generator.choice([-1, 0, 1], X.shape, p=[0.05, 0.9, 0.05]) * ~np.isnan(X)).astype(np.int8)
    marks = Marks(generator.integers(3, size=(900, 1), dtype=np.uint8), sides, generator.normal(size=900))
    tiles = pack(X, np.arange(900.0) % 3, 5000, np.where(np.arange(900) % 4, -1, classes), marks)
    halves = [np.stack(np.split(each, 2, axis=-1), axis=1) for each in tiles[:8]]
    halves = [each.reshape(2 * len(each), *each.shape[2:]) for each in halves]
    half = tiles.offsets.shape[1] // 2
    sizes = np.column_stack([tiles.sizes, tiles.sizes - half]).ravel().clip(0, half)
    foreign = Tiles(*halves, tiles.kinds.clip(MIXED).repeat(2), tiles.n_missing.repeat(2), sizes, tiles.first_row)
    levels = LevelTerms(np.log(generator.dirichlet(np.ones(3), 3)), np.array([0, 3]))
    step = EStep(Mixture.of(truth, False, LogDensity(by_label=True, by_level=levels)), sampler)
    assert step(foreign).log_likelihood == pytest.approx(step(tiles).log_likelihood, rel=1e-12)
    assert_same_parameters(update(step(foreign), truth), update(step(tiles), truth), 1e-12)


def test_patterns_that_differ_only_past_column_64_stay_apart(monkeypatch):
    truth = make_mixture(1, 130)
    X, _ = draw(truth, 300, missing=0)
    for index, column in enumerate([0, 64, 65, 128, 129]):
        X[index::6, column] = np.nan
    assert_same_parameters(update(run("shared", X, truth, monkeypatch), truth), oracle.exact_update(X, truth), 1e-9)


@pytest.mark.parametrize("path", ["shared", "precision"])
def test_diagonal_path_equals_the_oracle(path, monkeypatch):
    truth = make_mixture(3, 6, separation=0.5, diagonal=True)
    X, _ = draw(truth, 300, 0.3)
    assert Mixture.of(truth, True).diagonal
    expected = oracle.exact_update(X, truth)
    expected = Parameters(expected.weights, expected.means, expected.covariances * np.eye(6))
    assert_same_parameters(update(run(path, X, truth, monkeypatch, diagonal=True), truth, "VVI"), expected, 1e-9)


@pytest.mark.parametrize("smallest", [1e-3, 1e-5, 1e-7, 1e-9])
def test_ill_conditioned_covariances_lose_nothing_in_mixed_tiles(smallest, monkeypatch):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    covariance = axes * np.array([smallest, smallest, 1, 1, 1, 2, 2, 3]) @ axes.T
    truth = Parameters(np.ones(1), np.zeros((1, 8)), (covariance + covariance.T)[None] / 2)
    X, _ = draw(truth, 300, 0.3)
    mixed, shared = (run(path, X, truth, monkeypatch) for path in ("one root", "shared"))
    assert_same_parameters(update(mixed, truth), update(shared, truth), 1e-9)


@pytest.mark.parametrize("path", PATHS[1:])
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("draws_labels", [False, True])
@pytest.mark.parametrize("n_draws", [1, 2, 10, 2000])
def test_all_paths_make_the_same_draws(path, diagonal, draws_labels, n_draws, monkeypatch):
    truth = make_mixture(3, 6, separation=0.5, diagonal=diagonal)
    X, _ = draw(truth, 600, 0.4)
    sampler = Sampler(n_draws, draws_labels, np.uint64(2**63 + 5))
    found, expected = (run(each, X, truth, monkeypatch, sampler, diagonal=diagonal) for each in (path, "shared"))
    assert_same_parameters(update(found, truth), update(expected, truth), 1e-11)


@pytest.mark.parametrize("one_root", [False, True])
@pytest.mark.parametrize(("n_columns", "diagonal"), [(1, False), (3, False), (12, False), (3, True), (12, True)])
def test_row_outputs_equal_the_oracle(n_columns, diagonal, one_root, monkeypatch):
    if one_root:
        monkeypatch.setattr(workspace, "_MAX_ROOT_BYTES", 0)
    truth = make_mixture(3, n_columns, separation=0.7, diagonal=diagonal)
    X, _ = draw(truth, 400, 0.3)
    X[5] = np.nan
    outputs = describe_rows(X, Mixture.of(truth, diagonal), posteriors=True, fill=True, deviations=True)
    expected = oracle.log_density(X, truth), oracle.posteriors(X, truth), *oracle.imputation(X, truth)
    for found, wanted in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


def test_kernels_leave_their_input_alone_and_compile_once(monkeypatch):
    from distmmcem.kernels.moments import _accumulate

    truth = make_mixture()
    X, _ = draw(truth, 200)
    before, frozen = X.copy(), X.copy()
    frozen.flags.writeable = False
    expected = run("as packed", X, truth, monkeypatch)
    for form in (frozen, np.asfortranarray(X), np.repeat(X, 2, axis=0)[::2]):
        np.testing.assert_array_equal(run("as packed", form, truth, monkeypatch).second, expected.second)
    np.testing.assert_array_equal(X, before)
    assert len(_accumulate.signatures) == 1


def test_a_labelled_empty_row_counts_wherever_it_stands_among_the_others():
    truth = make_mixture(2, 3)
    X = np.vstack([draw(truth, 300, missing=0)[0], np.full((300, 3), np.nan)])
    step = EStep(Mixture.of(truth, False, LogDensity(by_label=True)), Sampler())
    expected = step(pack(X[:300])).second + truth.covariances * [[[0]], [[1]]]
    for place in (300, 599):
        np.testing.assert_allclose(step(pack(X, labels=np.where(np.arange(600) == place, 1, -1))).second, expected)


@pytest.mark.parametrize(("n_columns", "missing"), [(4, 0.2), (40, 0.8)])
def test_the_likelihood_alone_is_the_same(n_columns, missing):
    truth = make_mixture(3, n_columns, 1.0, 0)
    tiles, mixture = pack(draw(truth, 400, missing, 0)[0]), Mixture.of(truth, False)
    whole, alone = (EStep(mixture, Sampler(moments=moments))(tiles) for moments in (True, False))
    assert (alone.log_likelihood, alone.hard_entropy) == (whole.log_likelihood, whole.hard_entropy)
    assert whole.first.all()
    assert not alone.first.any()
