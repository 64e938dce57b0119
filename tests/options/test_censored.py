"""Detection limits, against SciPy's normal probabilities, a Tobit fit and rejection sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import distmmcem as dm
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.packing import pack
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters

WEIGHTS = np.array([0.4, 0.6])
MEANS = np.array([[0.0, 0.5, 0.0, 1.0], [2.5, 3.0, -1.5, 2.5]])
COVARIANCES = np.stack([0.6 + 0.4 * np.eye(4), 1.5 * 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))])


def simulated(n_rows, seed=0):
    """The truth; and what is recorded, with 30% of the cells censored and 10% missing; and the limits."""
    generator = np.random.default_rng(seed)
    truth = dm.GaussianMixture.from_parameters(WEIGHTS, MEANS, COVARIANCES).sample(n_rows, seed)[0]
    low, high = np.array([0.8, 1.2, -np.inf, 0.5]), np.array([np.inf, np.inf, -0.15, 3.2])
    recorded = np.where(generator.random(truth.shape) < 0.1, np.nan, truth.clip(low, high))
    return truth, recorded, dict(enumerate(zip(low, high, strict=True)))


def sides_of(recorded, limits):
    low, high = np.array(list(limits.values())).T
    return (recorded >= high).astype(np.int8) - (recorded <= low)


def log_likelihood_of_row(row, sides, weights, means, covariances):
    exact, past = np.flatnonzero(~np.isnan(row) & (sides == 0)), np.flatnonzero(sides)
    terms = []
    for weight, mean, covariance in zip(weights, means, covariances, strict=True):
        own = covariance[np.ix_(exact, exact)]
        slopes = np.linalg.solve(own, covariance[np.ix_(exact, past)]).T
        term = np.log(weight) + (stats.multivariate_normal(mean[exact], own).logpdf(row[exact]) if len(exact) else 0)
        if len(past):
            centre, signs = mean[past] + slopes @ (row - mean)[exact], -sides[past]
            spread = covariance[np.ix_(past, past)] - slopes @ covariance[np.ix_(exact, past)]
            normal = stats.multivariate_normal(signs * centre, spread * np.outer(signs, signs), seed=0)
            term += np.log(max(normal.cdf(signs * row[past]), 1e-300))
        terms.append(term)
    return special.logsumexp(terms)


@pytest.fixture(scope="module")
def fitted():
    truth, recorded, limits = simulated(4000)
    return dm.GaussianMixture(2, censored=limits, random_state=0).fit(recorded), truth, recorded, limits


def test_the_likelihood_is_that_of_scipys_normal_probabilities(fitted):
    model, _, recorded, limits = fitted
    rows, sides = recorded[:150], sides_of(recorded[:150], limits)
    parameters = model.weights_, model.means_, model.covariances_
    expected = np.array([log_likelihood_of_row(*each, *parameters) for each in zip(rows, sides, strict=True)])
    counts, found = np.abs(sides).sum(axis=1), model.score_samples(rows)
    assert counts.max() >= 3
    np.testing.assert_allclose(found[counts <= 1], expected[counts <= 1], atol=1e-10)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert model.score_samples(recorded).sum() == pytest.approx(model.log_likelihood_, rel=1e-12)


@pytest.mark.parametrize(("n_censored", "correlation"), [(2, 0.9), (3, 0.9), (4, 0.7), (5, 0.7), (6, 0.5), (10, 0.5)])
def test_the_probability_of_many_censored_cells(n_censored, correlation):
    """Equally correlated normals are independent given one more, which leaves an integral in one dimension."""
    covariance = correlation + (1 - correlation) * np.eye(n_censored)
    limits = np.random.default_rng(0).normal(0, 0.7, (20, n_censored))
    common, shares = np.polynomial.hermite_e.hermegauss(150)
    given = special.ndtr((limits[:, :, None] - np.sqrt(correlation) * common) / np.sqrt(1 - correlation))
    expected = np.log(given.prod(axis=1) @ shares / shares.sum())
    model = dm.GaussianMixture.from_parameters([1], np.zeros((1, n_censored)), [covariance])
    found = model.score_samples(pd.DataFrame(limits).map("<{!r}".format))
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize(("correlation", "limits"), [(0.9, [0] * 6 + [-3]), (0.9, [1, 1, 1, 1, -2]), (0.99, [0, -3])])
def test_a_strict_limit_may_stand_in_any_column(correlation, limits):
    size = len(limits)
    model = dm.GaussianMixture.from_parameters(
        [1], np.zeros((1, size)), [correlation + (1 - correlation) * np.eye(size)]
    )
    rows = pd.DataFrame([limits, limits[::-1]]).map("<{}".format)
    np.testing.assert_allclose(model.score_samples(rows), special.log_ndtr(limits[-1]), atol=2e-3)
    strict = -stats.norm.pdf(limits[-1]) / stats.norm.cdf(limits[-1])
    expected = [correlation * strict] * (size - 1) + [strict]
    np.testing.assert_allclose(model.impute(rows).to_numpy(float), [expected, expected[::-1]], atol=0.01)
    drawn = model.sample_imputations(rows.iloc[[0] * 2000], 1, 0)[0]
    np.testing.assert_allclose(drawn.mean(), expected, atol=0.05)


def test_notes_tell_of_what_lies_past_a_limit():
    rows = np.random.default_rng(0).normal(size=(400, 2)) + [[0, 0], [8, 6]] * 200
    with pytest.warns(dm.DataWarning, match="almost wholly past a limit: component 0 in column 0"):
        dm.GaussianMixture(2, censored={0: (4, None)}, random_state=0).fit(rows)
    amounts, limits = np.exp(rows[::2] @ [[1, 0.6], [0, 0.8]]), {0: (0.5, None)}
    assert any("filled with negative" in note for note in dm.GaussianMixture(censored=limits).fit(amounts).notes_)
    bounded = dm.GaussianMixture(censored=limits).fit(amounts).impute(amounts, bounds={0: (0, None)})
    assert bounded[amounts[:, 0] <= 0.5, 0] == pytest.approx(0.28, abs=0.06)
    filled = dm.GaussianMixtureImputer("auto", censored=limits, random_state=0).fit_transform(amounts)
    assert filled[amounts <= 0.5].mean() == pytest.approx(amounts[amounts <= 0.5].mean(), abs=0.05)


def test_only_what_is_at_a_limit_is_censored_however_far_from_zero():
    values = np.random.default_rng(0).normal(0, 30, (500, 1)).round()
    fits = [dm.GaussianMixture(censored={0: (shift - 40, None)}).fit(values + shift) for shift in (0, 1.7e9)]
    assert fits[1].log_likelihood_ == pytest.approx(fits[0].log_likelihood_)


def test_a_model_with_noise_refuses_limits_in_new_rows():
    model = dm.GaussianMixture(noise=True, random_state=0).fit(simulated(200)[0])
    with pytest.raises(ValueError, match="no place for values past a detection limit"):
        model.predict(pd.DataFrame([["<1", 1, 1, 1]]))


@pytest.mark.parametrize("limit", [-3.0, -30.0, -3000.0, 8.0])
def test_a_limit_far_in_a_tail(limit):
    model = dm.GaussianMixture.from_parameters([1], [[0, 0]], [[[1, 0.5], [0.5, 1]]])
    rows = pd.DataFrame([[f"<{limit}", np.nan], [f"<{limit}", "<1e6"]])
    np.testing.assert_allclose(model.score_samples(rows), special.log_ndtr(limit), rtol=1e-9, atol=1e-12)
    mean = -np.exp(stats.norm.logpdf(limit) - special.log_ndtr(limit))
    np.testing.assert_allclose(model.impute(rows).to_numpy(float), [[mean, mean / 2]] * 2, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_moments_are_those_of_rejection_sampling(diagonal):
    covariance = np.diag(COVARIANCES[1].diagonal()) if diagonal else COVARIANCES[1]
    row, sides = np.array([[2.0, np.nan, -1.0, 2.2]]), np.array([[-1, 0, 1, -1]], np.int8)
    draws = np.random.default_rng(0).multivariate_normal(MEANS[1], covariance, 1_500_000)
    kept = draws[(draws[:, 0] < 2) & (draws[:, 2] > -1) & (draws[:, 3] < 2.2)] - MEANS[1]
    mixture = Mixture.of(Parameters(np.ones(1), MEANS[1:], covariance[None]), diagonal)
    found = EStep(mixture, Sampler())(pack(row, marks=Marks(sides=sides)))
    second = kept.T @ kept / len(kept)
    np.testing.assert_allclose(found.first[0], kept.mean(axis=0), atol=0.025)
    np.testing.assert_allclose(found.second[0], second * (np.eye(4) if diagonal else 1), atol=0.04)

    model = dm.GaussianMixture.from_parameters([1], MEANS[1:], [covariance])
    drawn = model.sample_imputations(pd.DataFrame([["<2", np.nan, ">-1", "<2.2"]] * 4000), 1, 0)[0].to_numpy(float)
    for ours, theirs in zip((drawn - MEANS[1]).T, kept.T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


def test_one_column_is_a_tobit_fit():
    values = np.random.default_rng(0).normal(1, 2, 500).clip(0, 4)
    exact, below, above = values[(values > 0) & (values < 4)], (values == 0).sum(), (values == 4).sum()

    def loss(point):
        normal = stats.norm(point[0], np.exp(point[1]))
        return -(normal.logpdf(exact).sum() + below * normal.logcdf(0) + above * normal.logsf(4))

    tobit = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    model = dm.GaussianMixture(censored={0: (0, 4)}, tol=1e-12).fit(values[:, None])
    assert model.log_likelihood_ == pytest.approx(-tobit.fun, abs=1e-6)
    assert [model.means_.item(), model.covariances_.item()] == pytest.approx([tobit.x[0], np.exp(2 * tobit.x[1])], 1e-4)


def test_it_recovers_what_deleting_and_substituting_lose(fitted):
    model, _, recorded, limits = fitted
    sides = sides_of(recorded, limits)
    assert 0.27 < np.abs(sides).mean() < 0.33

    def errors(fit):
        return np.abs(fit.means_ - MEANS).max(), np.abs(fit.covariances_ - COVARIANCES).max()

    assert errors(model) < (0.15,) and errors(model)[1] < 0.2  # noqa: PT018
    for rows in (np.where(sides != 0, np.nan, recorded), np.where(sides < 0, recorded / 2, recorded)):
        assert min(errors(dm.GaussianMixture(2, method="exact", random_state=0).set_params(**STARTS).fit(rows))) > 0.4


STARTS = {"weights_init": WEIGHTS, "means_init": MEANS, "covariances_init": COVARIANCES, "resolution": 0.1}


@pytest.mark.parametrize("bounds", [None, "observed", {0: (-1, None), 2: (-4, 0.5)}])
def test_imputations_lie_past_their_limits(fitted, bounds):
    model, truth, recorded, limits = fitted
    sides, means = sides_of(recorded, limits), model.impute(recorded, bounds=bounds)
    for filled in (means, *model.sample_imputations(recorded, 2, bounds=bounds)):
        assert np.isfinite(filled).all()
        assert (np.sign(filled - recorded) == sides)[sides != 0].all()
        assert (filled == recorded)[(sides == 0) & ~np.isnan(recorded)].all()
        assert not isinstance(bounds, dict) or (filled[:, 0].min() >= -1 and filled[:, 2].max() <= 0.5)
    if not isinstance(bounds, dict):
        assert abs((means - truth)[sides != 0].mean()) < 0.05


def test_text_cells_and_values_past_a_limit_say_the_same(tmp_path):
    _, recorded, limits = simulated(300)
    sides, options = sides_of(recorded, limits), {"n_components": 2, "random_state": 0}
    text = np.where(np.isnan(recorded), "", np.choose(sides + 1, ["<", "", ">"]) + recorded.astype(str))
    pd.DataFrame(text, columns=list("abcd")).to_csv(tmp_path / "lab.csv", index=False)
    declared = dm.GaussianMixture(censored=limits, **options).fit(recorded + 5 * sides)
    written = dm.GaussianMixture(**options).fit(tmp_path / "lab.csv")
    assert written.log_likelihood_ == pytest.approx(declared.log_likelihood_, rel=1e-10)
    np.testing.assert_allclose(written.impute(tmp_path / "lab.csv"), declared.impute(recorded), atol=1e-7)
    single = declared.predict_proba(recorded.astype(np.float32))  # whose limits are not quite the declared ones
    np.testing.assert_allclose(single, declared.predict_proba(recorded), atol=1e-4)


def test_a_note_suggests_it_and_only_then(fitted):
    model, _, recorded, _ = fitted
    assert not any("censored=" in note for note in model.notes_)
    notes = dm.GaussianMixture(random_state=0).fit(recorded).notes_
    assert any("0.8 in column 0" in note and "censored=" in note for note in notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": {0: (1, 0)}}, "low below high"),
        ({"censored": {0: 0.5}}, r"Give \(low, high\)"),
        ({"censored": {0: (100, None)}}, "Every value of column 0 is past its limit"),
        ({"censored": "auto"}, "must be None or a dictionary"),
        ({"censored": {"lead": (0, None)}}, "'lead'"),
        ({"censored": {0: (0.8, None)}, "noise": True}, "no place for values past a detection limit"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dm.GaussianMixture(**options).fit(simulated(50)[1])
