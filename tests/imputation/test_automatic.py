import json
import pickle
import pickletools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.utils import estimator_checks

import distmmcem as dm
from distmmcem.imputation import tuning_sample
from distmmcem.imputation.imputer_file import IMPUTER
from distmmcem.kernels.packing import pack
from distmmcem.kernels.unscaled import unscaled_means
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.parameters import Parameters
from tests.helpers import make_mixture, write_zarr


def survey(n_rows, seed=0):
    generator = np.random.default_rng(seed)
    trait, noise = generator.normal(size=n_rows), generator.normal(size=(5, n_rows))
    columns = {
        "trait": trait,
        "income": np.exp(1 + trait + 0.4 * noise[0]),
        "answer": np.clip(np.rint(4.5 + 1.5 * trait + noise[1]), 1, 6),
        "rain": np.maximum(trait + 0.5 * noise[2] - 0.5, 0),
        "flag": 1.0 * (trait + noise[3] > 2),
        "noise": noise[4],
    }
    return pd.DataFrame(columns)


def holed(table, share=0.2, seed=1):
    return table.mask(np.random.default_rng(seed).random(table.shape) < share)


def auto(**options):
    return dm.GaussianMixtureImputer("auto", random_state=0, **options)


def error(filled, truth, given):
    return np.sqrt(np.mean(np.asarray((filled - truth) / truth.std(axis=0))[np.isnan(np.asarray(given))] ** 2))


TRUTH = survey(2000)
X = holed(TRUTH)


@pytest.fixture(scope="module")
def fitted():
    return auto().fit(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["survey", "wine"])
def test_it_beats_scikit_learns_imputers(name):
    truth = TRUTH if name == "survey" else load_wine(as_frame=True).data
    given = holed(truth := (truth - truth.mean()) / truth.std())
    ours, *theirs = (
        error(each.fit_transform(given), truth, given) for each in (auto(), IterativeImputer(), KNNImputer())
    )
    assert ours < min(theirs)


def test_errors_foretell_those_in_the_real_holes(fitted):
    gaps = (fitted.impute(X) - TRUTH)[X.isna()]
    found = np.sqrt((gaps**2).mean() / ((TRUTH - X.mean())[X.isna()] ** 2).mean())
    pd.testing.assert_series_equal(fitted.errors_, found, atol=0.12, check_names=False, check_index_type=False)
    assert fitted.errors_["noise"] > 0.98 > 0.5 > fitted.errors_["trait"]


def test_means_stay_in_the_observed_range_unless_told_otherwise(fitted):
    far = pd.DataFrame({"trait": [-9.0, 9.0, -1, 2]}).reindex(columns=X.columns)
    filled, free = fitted.impute(far).iloc[:, 1:], fitted.impute(far, bounds=None).iloc[:, 1:]
    pd.testing.assert_frame_equal(filled, filled.clip(X.min(), X.max(), axis=1))
    assert free["answer"].max() > 6
    with pytest.warns(dm.DataWarning, match="bounds of 'answer' leave out all"):
        fitted.impute(far, bounds={"answer": (10, 60)})
    narrow = fitted.impute(far, bounds={"answer": (3, 5)})
    assert list(narrow["answer"][[2, 3]]) == [pytest.approx(3, abs=0.2), 5]
    pd.testing.assert_series_equal(narrow["rain"], filled["rain"])
    pd.testing.assert_series_equal(narrow["trait"], far["trait"])


def test_draws_look_like_the_values_that_they_stand_for(fitted):
    copies = fitted.sample_imputations(X, 20)
    for copy in copies:
        pd.testing.assert_frame_equal(copy.where(X.notna()), X)
    drawn = pd.concat(copy[X.isna()] for copy in copies)
    assert (drawn.min() >= X.min()).all()
    assert (drawn.max() <= X.max()).all()
    for name in ("answer", "flag"):
        found, shares = (each[name].value_counts(normalize=True).sort_index() for each in (drawn, TRUTH))
        assert list(found.index) == list(shares.index)
        assert ((found - shares).abs() < 2 * np.sqrt(shares * (1 - shares) / X[name].isna().sum())).all()
    assert (drawn["rain"].dropna() == 0).mean() == pytest.approx((TRUTH["rain"] == 0).mean(), abs=0.04)
    for name in ("trait", "income"):
        assert drawn[name].dropna().is_unique
        assert stats.ks_2samp(drawn[name].dropna(), TRUTH[name]).statistic < 0.05
    np.testing.assert_allclose(copies[0].corr("spearman"), TRUTH.corr("spearman"), atol=0.06)


def test_draws_keep_to_given_bounds(fitted):
    (copy,) = fitted.sample_imputations(X, 1, bounds={"answer": (1.5, 4), "rain": (0.5, 1), "income": (20, None)})
    drawn = copy[X.isna()]
    assert set(drawn["answer"].dropna()) == {2, 3, 4}
    assert 0.5 < drawn["rain"].min() < drawn["rain"].max() < 1
    assert drawn["income"].min() > 20


def test_draws_carry_the_uncertainty_of_the_parameters():
    rows = np.random.default_rng(0).normal(size=(3000, 2))
    rows[100:, 1] = np.nan
    means = auto().fit(rows).sample_imputations(rows, 20)[:, :, 1].mean(axis=1)
    assert means.std() == pytest.approx(100**-0.5, rel=0.45)  # with fixed parameters it would be 0.018


@pytest.mark.filterwarnings("ignore:Many holes")
def test_draws_follow_the_regression_where_holes_hide_most_of_it():
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    rows = np.column_stack([x, np.where(x > 0, np.nan, x + noise)])
    (slope, _), covariance = np.polyfit(*rows[x <= 0].T, 1, cov=True)
    slopes = [np.polyfit(*copy.T, 1)[0] for copy in auto(bounds=None).fit(rows).sample_imputations(rows, 20)]
    assert np.mean(slopes) == pytest.approx(slope, abs=0.04)
    assert np.std(slopes) == pytest.approx(covariance[0, 0] ** 0.5, rel=0.45)


def test_draws_keep_the_spread_around_a_heap_and_a_total():
    generator = np.random.default_rng(0)
    parts = np.rint(10 * generator.normal(size=(1000, 2)))
    heaped = np.where(generator.random(1000) < 0.8, 100, generator.uniform(85, 115, 1000))
    given = holed(pd.DataFrame(np.column_stack([parts, parts.sum(axis=1), heaped]))).to_numpy()
    copies, holes = auto().fit(given).sample_imputations(given, 20), np.isnan(given)
    assert copies[:, holes[:, 3], 3].std() == pytest.approx(np.nanstd(given[:, 3]), rel=0.1)
    truth = np.column_stack([parts, parts.sum(axis=1)])
    in_range = ((np.nanmin(given[:, :3], axis=0) <= truth) & (truth <= np.nanmax(given[:, :3], axis=0))).all(axis=1)
    assert (copies[:, in_range] @ [1, 1, -1, 0] == 0).all()


def test_outliers_and_extrapolation_are_noted(fitted):
    assert fitted.notes_ == []
    table = X[:300].assign(income=X["income"].where(TRUTH["trait"] > 0), once=pd.Series([1.0]))
    table.loc[3, "noise"] = 1e9
    with pytest.warns(dm.DataWarning) as caught:
        imputer = auto().fit(table)
    assert [str(each.message) for each in caught] == imputer.notes_[:2]
    assert imputer.notes_[2].startswith("Column 'once' is constant")
    assert "'noise'" in imputer.notes_[0]
    assert "Many holes of 'income' are" in imputer.notes_[1]
    assert imputer.errors_["noise"] > 0.9
    assert np.isnan(imputer.errors_["once"])


def test_a_large_table_is_fitted_in_shared_passes_whatever_its_chunks(monkeypatch, small_blocks, tmp_path, client):
    monkeypatch.setattr(tuning_sample, "_SAMPLE_ROWS", (300, 300))
    rows, weights = X.to_numpy(), 1.0 + np.arange(len(X)) % 3
    expected = auto().fit(rows, sample_weight=weights)
    assert 3 <= expected.n_passes_ <= 7
    assert error(expected.transform(rows), TRUTH, X) < error(auto().fit(rows[:300]).transform(rows), TRUTH, X)
    for source in (da.from_array(rows, (700, 4)), write_zarr(tmp_path / "x.zarr", rows)):
        imputer = auto().fit(source, sample_weight=weights)
        filled, copies = imputer.transform(source), imputer.sample_imputations(source, 2)
        assert isinstance(filled, da.Array)
        assert isinstance(copies, da.Array)
        np.testing.assert_allclose(filled, expected.transform(rows), atol=1e-7)
        np.testing.assert_allclose(copies, expected.sample_imputations(rows, 2), atol=1e-6)


def test_units_make_no_difference(fitted):
    factors, shifts = 10.0 ** np.arange(-6, 12, 3), np.array([0, 5, 0, -1e4, 0, 1e9])
    moved = auto().fit_transform(X * factors + shifts)
    np.testing.assert_allclose((moved - shifts) / factors, fitted.transform(X), atol=1e-5)


def test_columns_are_found_by_name_and_land_stays_empty(fitted):
    np.testing.assert_array_equal(fitted.transform(X.iloc[:, ::-1].assign(more=1)), fitted.transform(X))
    grid = xr.Dataset({name: (("y", "x"), X[name][:20].to_numpy().reshape(4, 5)) for name in X})
    filled = fitted.impute(grid.where(grid["x"] > 0))
    assert filled["income"].isnull().sum("y").values.tolist() == [4, 0, 0, 0, 0]


def test_constant_and_empty_columns_and_the_file(tmp_path):
    table = X[:200].assign(same=X["flag"] * 0 + 7, empty=np.nan).fillna({"noise": -99})
    with pytest.warns(dm.DataWarning, match="'empty' is never observed"):
        imputer = auto(bounds={"income": (2, None), 0: (-1, 1)}).fit(dm.open_table(table, missing_values=-99))
    imputer.save(path := tmp_path / "imputer.json")
    words = {str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(imputer))}
    assert {word for word in words if word.startswith("distmmcem.")} == {"distmmcem.imputer"}
    filled = imputer.transform(table)
    assert filled.shape == (200, 7)
    assert (filled[:, 6] == 7).all()
    assert filled[:, 5].min() > -5
    for again in (dm.load(path), pickle.loads(pickle.dumps(imputer))):
        assert again.get_params() == imputer.get_params()
        pd.testing.assert_series_equal(again.errors_, imputer.errors_)
        np.testing.assert_array_equal(again.transform(table), filled)
        np.testing.assert_array_equal(again.sample_imputations(table, 2), imputer.sample_imputations(table, 2))

    document = json.loads(path.read_text())
    document["members"][0]["means"][0].pop()
    IMPUTER.write(path, {key: part for key, part in document.items() if key != "sha256"})
    with pytest.raises(ValueError, match="is damaged"):
        dm.load(path)


def test_mostly_empty_rows_are_filled():
    generator = np.random.default_rng(0)
    truth = np.exp(0.5 * (generator.normal(size=(1500, 1)) + 0.5 * generator.normal(size=(1500, 24))))
    given = np.where(generator.random(truth.shape) < 0.8, np.nan, truth)
    imputer = auto().fit(given)
    logs = dm.GaussianMixture.from_parameters([1.0], np.zeros((1, 24)), [0.25 + 0.0625 * np.eye(24)])
    means, deviations = logs.impute(np.log(given), return_std=True)
    assert error(imputer.transform(given), truth, given) < 1.1 * error(np.exp(means + deviations**2 / 2), truth, given)
    assert imputer.sample_imputations(given, 1).min() > 0


@pytest.mark.parametrize("n_columns", [3, 24])
def test_the_mean_of_a_sinh_is_its_integral(n_columns):
    """The wide rows take the sparse path, which is exact for one component."""
    truth = make_mixture(2 if n_columns == 3 else 1, n_columns)
    truth = Parameters(truth.weights, 0.3 * truth.means, 0.3 * truth.covariances)
    rows, curved = np.full((40, n_columns), np.nan), np.arange(n_columns) != 2
    rows[:, 0] = np.linspace(-1, 1, 40)
    rows[35:, 2] = 0.0
    limits = np.repeat([[-np.inf], [np.inf]], n_columns, axis=1)
    _, found = unscaled_means(pack(rows), 40, Mixture.of(truth, False), curved, limits)
    for row in (0, 39):
        seen = ~np.isnan(rows[row])

        def density(z, row=row, seen=seen):
            point, kept = np.where(seen, rows[row], z), seen | (np.arange(n_columns) == 1)
            parts = zip(truth.weights, truth.means, truth.covariances, strict=True)
            return sum(w * stats.multivariate_normal.pdf(point[kept], m[kept], c[kept][:, kept]) for w, m, c in parts)

        mean = integrate.quad(lambda z: np.sinh(z) * density(z), -15, 15)[0] / integrate.quad(density, -15, 15)[0]
        assert found[row, 1] == pytest.approx(mean, rel=1e-6)
    plain = dm.GaussianMixture.from_parameters(truth.weights, truth.means, truth.covariances).impute(rows)
    np.testing.assert_allclose(found[:35, 2], plain[:35, 2], atol=1e-10)


def test_what_needs_one_mixture_is_refused(fitted):
    assert not hasattr(fitted, "predict")
    for call, message in [
        (fitted.summary, "averages many mixtures"),
        (lambda: fitted.impute(X, return_std=True), "no return_std"),
        (lambda: fitted.impute(X, labels=np.zeros(len(X))), "labels name the components"),
        (lambda: auto(noise=True, covariance_type="EEE").fit(X), "takes no 'covariance_type', 'noise'"),
        (lambda: auto(bounds={"age": (0, 1)}).fit(X), "bounds names 'age'"),
        (lambda: auto().fit(X.assign(rain=np.inf)), "'rain' holds an infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_new_fit_leaves_nothing_of_the_other_kind():
    imputer = clone(auto()).fit(X[:60]).set_params(n_components=1).fit(X[:60])
    assert not hasattr(imputer, "errors_")
    np.testing.assert_array_equal(imputer.transform(X), dm.GaussianMixture(random_state=0).fit(X[:60]).impute(X))
    assert not hasattr(imputer.set_params(n_components="auto").fit(X[:60]), "means_")
    own = {"bounds": "auto", "ordered": None, "add_indicator": False, "keep_empty_features": False}
    assert dm.GaussianMixtureImputer().get_params() == dm.GaussianMixture().get_params() | own


@estimator_checks.parametrize_with_checks([dm.GaussianMixtureImputer("auto", effort="quick")])
def test_it_passes_scikit_learns_checks(estimator, check):
    check(estimator)
