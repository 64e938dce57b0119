import numba
import numpy as np
import pytest
from scipy import stats

from distmmcem.kernels.simd import elementary, streams
from distmmcem.kernels.simd.lanes import WIDTH, lanes, repeated
from distmmcem.kernels.simd.streams import Purpose, stream_key

N = 2**17
POSITIONS = np.arange(N, dtype=np.uint64).reshape(-1, WIDTH)


@numba.njit
def _draw(key, component, freedom, trials, chance, positions, out):
    for tile in range(len(positions)):
        stream = streams.branch(streams.row_stream(key, lanes(positions)[tile]), 1 + component)
        first, second = streams.normal_pair(streams.branch(stream, 0))
        lanes(out)[0, tile] = first
        lanes(out)[1, tile] = second
        lanes(out)[2, tile] = streams.uniform(streams.branch(stream, 2))
        lanes(out)[3, tile] = streams.chi_square(streams.branch(stream, 1), repeated(freedom), second)
        lanes(out)[5, tile] = streams.chi_square_alike(streams.branch(stream, 1), freedom, second)
        lanes(out)[4, tile] = streams.binomial(streams.branch(stream, 3), repeated(trials), repeated(chance))


def draws(seed=0, iteration=0, component=0, freedom=5.0, trials=1.0, chance=0.5):
    """Two normals, a uniform, a chi-square, a binomial and the chi-square again for each of N rows."""
    out = np.empty((6, *POSITIONS.shape))
    _draw(stream_key(seed, Purpose.E_STEP, iteration), component, freedom, trials, chance, POSITIONS, out)
    return out.reshape(6, N)


def test_normals_and_uniforms():
    first, second, uniform, *_ = draws()
    assert min(stats.kstest(each, "norm").pvalue for each in (first, second, (first + second) / 2**0.5)) > 1e-3
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("freedom", [1, 2, 3, 9, 999, 10**9])
def test_chi_square(freedom):
    *_, drawn, _, again = draws(freedom=float(freedom))
    assert stats.kstest(drawn, stats.chi2(freedom).cdf).pvalue > 1e-3
    np.testing.assert_allclose(again, drawn, rtol=1e-13)


@pytest.mark.parametrize(("trials", "chance"), [(1, 0.3), (2, 0.5), (7, 0.9), (1000, 0.002), (1000, 0.4), (10**7, 0.1)])
def test_binomial(trials, chance):
    counts, law = draws(trials=float(trials), chance=chance)[4], stats.binom(trials, chance)
    spread_evenly = law.cdf(counts - 1) + np.random.default_rng(0).random(N) * law.pmf(counts)
    assert stats.kstest(spread_evenly, "uniform").pvalue > 1e-3


def test_degenerate_laws():
    assert not draws(freedom=0.0)[3].any()
    assert not draws(trials=0.0)[4].any()
    assert not draws(trials=600.0, chance=0.0)[4].any()
    assert (draws(trials=600.0, chance=1.0)[4] == 600).all()


def test_streams_are_uncorrelated_across_rows_components_iterations_and_seeds():
    series = [draws(seed, iteration, g)[:3] for seed in range(2) for iteration in range(3) for g in range(3)]
    series += [np.roll(each, lag, axis=1) for each in series[:4] for lag in (1, 2, WIDTH, 1024)]
    series = np.vstack(series)
    for transformed in (series, np.abs(series - series.mean(axis=1, keepdims=True))):
        scores = np.corrcoef(transformed)[np.triu_indices(len(series), 1)] * np.sqrt(N)
        assert np.abs(scores).max() < 4.8
        assert scores.std() == pytest.approx(1, abs=0.06)


def test_elementary_functions_are_accurate():
    @numba.njit
    def apply(x, out):
        for tile in range(x.shape[1]):
            lanes(out)[0, tile] = elementary.exp(lanes(x)[0, tile])
            lanes(out)[1, tile] = elementary.log(lanes(x)[1, tile])
            lanes(out)[2, tile], lanes(out)[3, tile] = elementary.on_circle(lanes(x)[2, tile])

    x = np.stack([-np.geomspace(1e-9, 299, 3200), np.geomspace(1e-300, 1e300, 3200), np.linspace(0, 1, 3200)])
    out = np.empty((4, 3200 // WIDTH, WIDTH))
    apply(x.reshape(3, -1, WIDTH), out)
    exp, log, cosine, sine = out.reshape(4, -1)
    assert (np.abs(exp / np.exp(x[0]) - 1) < 5e-16 * (1 - x[0])).all()
    np.testing.assert_allclose(log, np.log(x[1]), rtol=1e-15)
    np.testing.assert_allclose(cosine + 1j * sine, np.exp(2j * np.pi * (x[2] - 0.5)), rtol=0, atol=1e-14)
