import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import kstest, norm
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import distmmcem as dm
from tests import oracle
from tests.helpers import draw, fit, make_data, make_mixture, parameters_of

X = make_data(500, 5, separation=1)[0]


@pytest.mark.parametrize("name", ["VVV", "VVI"])
def test_90_percent_intervals_cover_90_percent(name):
    complete, _ = draw(make_mixture(3, 4, separation=1.5, diagonal=name == "VVI"), 8000, missing=0)
    holes = np.random.default_rng(0).random(complete.shape) < 0.25
    holed = np.where(holes, np.nan, complete)
    model = fit(holed, covariance_type=name)
    low, high = np.quantile(model.sample_imputations(holed, 199), [0.05, 0.95], axis=0, method="weibull")
    assert ((low < complete) & (complete < high))[holes].mean() == pytest.approx(0.9, abs=0.012)
    mean, deviation = model.impute(holed, return_std=True)
    errors = (complete - mean)[holes] / deviation[holes]
    assert errors.std() == pytest.approx(1, abs=0.03)
    assert (np.abs(errors) < norm.ppf(0.95)).mean() == pytest.approx(0.9, abs=0.02)  # only roughly normal


@pytest.mark.parametrize("copies", [1, 40])  # a mixed tile, and a shared one
def test_draws_have_the_conditional_law(copies):
    model, row = fit(X), np.array([[0.3, np.nan, np.nan, -0.5, np.nan]])
    draws = model.sample_imputations(np.repeat(row, copies, axis=0), 40_000 // copies).reshape(-1, 5)
    (resp,), ((means,), (spreads,)) = (
        oracle.posteriors(row, parameters_of(model)),
        oracle.conditionals(row, parameters_of(model)),
    )
    for direction in np.array([[0, 1, 0, 0, 0], [0, 1, -1, 0, 0], [0, 1, 2, 0, -3]]):
        law = norm(means @ direction, np.sqrt(spreads @ direction @ direction))
        assert kstest(draws @ direction, lambda x, law=law: law.cdf(x[:, None]) @ resp).pvalue > 1e-3


def test_draws_are_lazy_the_same_for_any_chunking_and_leave_observed_cells(small_blocks):
    model = fit(X)
    draws = model.sample_imputations(X, 3)
    assert draws.shape == (3, 500, 5)
    np.testing.assert_array_equal(np.where(np.isnan(X), np.nan, draws), [X] * 3)
    assert (draws[0] != draws[1])[np.isnan(X)].all()
    assert (draws != model.sample_imputations(X, 3, random_state=1))[:, np.isnan(X)].all()
    for chunks in [(77, 2), (500, 5)]:
        lazy = model.sample_imputations(da.from_array(X, chunks), 2)
        assert isinstance(lazy, da.Array)
        np.testing.assert_allclose(lazy.compute(), draws[:2], atol=1e-12)
    frames = model.sample_imputations(pd.DataFrame(X, index=np.arange(500) + 7), 3)
    pd.testing.assert_frame_equal(frames[2], pd.DataFrame(draws[2], index=np.arange(500) + 7))
    array = model.sample_imputations(xr.DataArray(X, dims=("i", "j")), 3)
    xr.testing.assert_allclose(array, xr.DataArray(draws, dims=("imputation", "i", "j")))


@pytest.mark.filterwarnings("ignore::distmmcem.DegenerateFitWarning", "ignore:Plain maximum likelihood would rest")
@estimator_checks.parametrize_with_checks([dm.GaussianMixtureImputer()])
def test_the_imputer_passes_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_imputer_in_a_pipeline_with_set_output():
    rows, labels = draw(make_mixture(2, 3, separation=3), 300)
    frame = pd.DataFrame(rows, np.arange(300) * 2, list("abc"))
    imputer = dm.GaussianMixtureImputer(2, random_state=0)
    assert isinstance(imputer.fit_transform(frame), np.ndarray)
    pd.testing.assert_frame_equal(
        imputer.set_output(transform="pandas").transform(frame[list("cab")]), fit(frame, 2).impute(frame)
    )
    assert make_pipeline(imputer, LogisticRegression()).fit(frame, labels).score(frame, labels) > 0.9


PADDED = pd.DataFrame(X[:100, :2], columns=["a", "b"]).assign(none=np.nan, same=[7.0, np.nan] * 50)
PADDED = PADDED[["same", "a", "none", "b"]]


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        np.asarray,
        lambda frame: da.from_array(frame.to_numpy(), (30, 3)),
        lambda frame: dd.from_pandas(frame, npartitions=2),
        xr.DataArray,
    ],
)
def test_the_imputer_fills_a_constant_column_and_drops_an_empty_one(convert):
    source, reference = convert(PADDED), fit(X[:100, :2], 1, method="exact")
    with pytest.warns(dm.DataWarning, match="never observed.*drops it"):
        imputer = dm.GaussianMixtureImputer(method="exact", random_state=0).fit(source)
    imputer.bootstrap(source, 2)
    imputer = pickle.loads(pickle.dumps(imputer))
    filled, deviations = reference.impute(X[:100, :2], return_std=True)
    np.testing.assert_allclose(np.asarray(imputer.transform(source)), np.insert(filled, 0, 7, axis=1))
    assert imputer.n_features_in_ == 4
    assert imputer.get_feature_names_out().tolist() in (["same", "a", "b"], ["x0", "x1", "x3"])
    found = imputer.impute(source, return_std=True)
    np.testing.assert_allclose(np.asarray(found[0]), np.insert(filled, [0, 1], [7, np.nan], axis=1))
    np.testing.assert_allclose(np.asarray(found[1]), np.insert(deviations, [0, 1], [0, np.nan], axis=1))
    assert (np.asarray(imputer.sample_imputations(source, 2)[1])[:, 0] == 7).all()
    assert imputer.score(source) == pytest.approx(reference.score(X[:100, :2]))
    changed = np.asarray(imputer.transform(convert(PADDED.assign(same=[np.nan, 9.0] * 50, none=1.0))))
    np.testing.assert_allclose(changed, np.insert(filled, 0, [7, 9] * 50, axis=1))


def test_what_the_imputer_takes_for_constant():
    rows = np.column_stack([np.random.default_rng(0).normal(size=1500), np.arange(1500) // 1200])
    imputer = dm.GaussianMixtureImputer(method="exact", resolution=None)
    assert imputer.fit(rows, sample_weight=1 - rows[:, 1]).means_.shape == (1, 1)
    assert imputer.fit(rows).means_.shape == (1, 2)  # it varies only late
    with pytest.raises(ValueError, match="infinite"):
        imputer.fit(rows + np.array([0, np.inf]))
    with pytest.raises(ValueError, match="distinct row"):
        imputer.fit(np.ones((5, 2)))


def test_the_imputer_remembers_a_constant_columns_code():
    rows = np.column_stack([[7, 99] * 50, X[:100, 0]])
    imputer = dm.GaussianMixtureImputer(method="exact").fit(dm.open_table(rows, missing_values={0: 99}))
    assert (imputer.transform(rows)[:, 0] == 7).all()


def test_integers_of_a_dask_dataframe_stay_so_unless_they_can_have_holes():
    frame = pd.DataFrame({"x": X[:100, 0], "n": np.arange(100) % 7, "coded": np.arange(100) % 9})
    model = fit(dm.open_table(frame, missing_values={"coded": 8}), 1, method="exact")
    filled = model.impute(dd.from_pandas(frame, npartitions=2))
    assert [dtype.kind for dtype in filled.dtypes] == list("fif")
    pd.testing.assert_frame_equal(filled.compute(), model.impute(frame))
