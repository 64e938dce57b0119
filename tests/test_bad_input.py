"""Every message names the cause and the remedy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import distmmcem as dm
from tests.helpers import fit, make_data

X = make_data(200)[0]
FRAME = pd.DataFrame(X, columns=list("abcd"))
EYES = np.stack([np.eye(4)] * 3)


def never_read(n_columns):
    def fail(block):
        raise AssertionError("the data was read")

    return da.zeros((10, n_columns)).map_blocks(fail, meta=np.empty((0, 0)))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.r_[np.arange(199), -np.inf], r"Column ('b'|1) holds an infinite value.*Replace"),
        (np.nan, r"Column ('b'|1) is never observed.*Leave it out"),
        (np.r_[np.arange(199), 1e200], r"Column ('b'|1) has values beyond 1e100.*Rescale"),
    ],
)
def test_bad_columns(column, message, lazy, small_blocks):
    frame = FRAME.assign(b=column)
    with pytest.raises(ValueError, match=message):
        fit(da.from_array(frame.to_numpy(), 30) if lazy else frame)


def test_a_column_that_is_constant_within_each_block_is_fine(small_blocks):
    steps = np.column_stack([X, np.arange(200) // 20])
    assert fit(da.from_array(steps, 20), 1).means_[0, 4] == pytest.approx(4.5)


def test_too_few_distinct_rows(small_blocks):
    rows = np.tile([[0.0, 1], [-0.0, 1], [2, np.nan], [3, 4], [np.nan, np.nan]], (500, 1))
    with pytest.raises(ValueError, match=r"3 distinct row.*needs at least 4. Use fewer"):
        fit(da.from_array(rows, 300), 4)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(199), r"shape \(199,\).*200 rows"),
        (np.ones((200, 1)), "one weight for each row"),
        (np.r_[np.ones(199), -1], r"is -1.0 in row 199.*not negative"),
        (da.from_array(np.r_[1, np.nan, np.ones(198)], 50), "is nan in row 1"),
        (np.r_[np.inf, np.ones(199)], "is inf in row 0"),
        (np.ma.masked_less(np.arange(200), 1), "is nan in row 0"),
        (np.full(200, 1e-320), "too extreme. Rescale"),
        (np.zeros(200), "weight above zero"),
        (["a"] * 200, "other than numbers"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        fit(X, sample_weight=weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance_type": "VVX"}, "Unknown covariance_type 'VVX'. Choose one of EII"),
        ({"covariance_type": "V"}, "for one column.*'VVV'"),
        ({"method": "em"}, "Unknown method 'em'. Choose one of 'mmcem1'"),
        ({"init": "kmeans"}, "Unknown init"),
        ({"memory": True}, "Unknown memory"),
        ({"progress": "yes"}, "Unknown progress"),
        ({"n_components": 0}, "n_components must be a whole number of at least 1"),
        ({"n_components": 2.5}, "n_components must be a whole number"),
        ({"n_components": 1001}, "the limit is 1,000. Use fewer"),
        ({"n_draws": 0}, "n_draws must be"),
        ({"n_warmup": -1}, "n_warmup must be"),
        ({"patience": 0}, "patience must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"n_init": 0}, "n_init must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"random_state": -1}, "random_state must be"),
        ({"weights_init": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"weights_init": [1.5, -0.25, -0.25]}, "must be positive"),
        ({"means_init": np.zeros((4, 3))}, r"need shape \(3, 4\)"),
        ({"means_init": np.full((3, 4), np.nan)}, "finite"),
        ({"covariances_init": EYES * [[[1]], [[-1]], [[1]]]}, r"covariances_init\[1\] is not positive definite"),
        ({"covariances_init": np.ones((3, 4, 4))}, "not positive definite"),
        ({"covariances_init": EYES + 0.1 * np.tri(4)}, "not symmetric"),
    ],
)
def test_bad_options_are_refused_before_any_data_is_read(options, message):
    with pytest.raises(ValueError, match=message):
        fit(never_read(4), **options)


@pytest.mark.parametrize(
    ("n_columns", "n_components", "message"), [(1001, 1, "1,001 columns; the limit"), (1000, 51, "limit is 50,000,000")]
)
def test_limits(n_columns, n_components, message):
    with pytest.raises(ValueError, match=message):
        fit(never_read(n_columns), n_components)


def test_bad_data_at_predict_time():
    model = fit(FRAME)
    with pytest.raises(ValueError, match=r"no column 'c'.*'z'.*fitted on"):
        model.predict(FRAME.rename(columns={"c": "z"}))
    with pytest.raises(ValueError, match=r"X has 3 features.*expecting 4"):
        model.predict(X[:, :3])
    for method in (model.predict, model.impute, model.score):
        with pytest.raises(ValueError, match="Column 'd' holds an infinite"):
            method(FRAME.assign(d=np.inf))
    with pytest.raises(ValueError, match="nothing to score"):
        model.bic(np.full((2, 4), np.nan))


def test_columns_that_are_never_observed_together():
    frame = FRAME.copy()
    frame.loc[::2, "a"] = frame.loc[1::2, "c"] = np.nan
    with pytest.warns(dm.DataWarning, match=r"never observed together: \('a', 'c'\)\..*'VVI'"):
        fit(frame)
    fit(frame, covariance_type="VVI")
