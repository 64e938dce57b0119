"""NumPy, pandas, Dask and xarray input."""

from decimal import Decimal

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distmmcem as dm
from tests.helpers import assert_same_fit, cells_of, fit, make_data

pytestmark = pytest.mark.usefixtures("brief_searches")

X = make_data(300)[0]
MASK, JUNK = np.isnan(X), np.nan_to_num(X, nan=7.0)
NAMES = list("abcd")
FRAME = pd.DataFrame(X, columns=NAMES, index=np.arange(300)[::-1])
ARRAY = xr.DataArray(X, {"id": np.arange(300) * 2, "band": NAMES}, ("id", "band"), "x", {"units": "m"})

SOURCES = {
    "list": lambda: X.tolist(),
    "objects": lambda: np.where(MASK, pd.NA, X.astype(object)),
    "big-endian": lambda: X.astype(">f8"),
    "masked": lambda: np.ma.array(JUNK, mask=MASK),
    "masked rows": lambda: list(np.ma.array(JUNK, mask=MASK)),
    "masked infinities": lambda: np.ma.masked_invalid(np.where(MASK, np.inf, X)),
    "mask": lambda: dm.open_table(JUNK, mask=MASK),
    "lazy mask": lambda: dm.open_table(JUNK, mask=da.from_array(MASK, 70)),
    "code": lambda: dm.open_table(JUNK, missing_values=["7"]),
    "frame": lambda: FRAME,
    "nullable": lambda: FRAME.astype("Float64"),
    "arrow": lambda: FRAME.astype("float64[pyarrow]"),
    "object frame": lambda: FRAME.astype(object).where(FRAME.notna(), None),
    "frame and mask": lambda: dm.open_table(FRAME.fillna(0), mask=FRAME.isna()),
    "dask": lambda: da.from_array(X, (41, 3)),
    "dask and mask": lambda: dm.open_table(da.from_array(JUNK, 50), mask=da.from_array(MASK, (33, 1))),
    "dask hiding a mask": lambda: da.from_array(np.ma.array(JUNK, mask=MASK), 50, asarray=False, meta=X[:0]),
    "unknown chunks": lambda: da.from_array(np.vstack([X, X]), 100)[da.arange(600, chunks=100) < 300],
    "xarray": lambda: ARRAY,
    "lazy xarray": lambda: ARRAY.chunk(id=64, band=1),
    "transposed": lambda: dm.open_table(ARRAY.T, feature_dim="band"),
    "undecoded": lambda: ARRAY.fillna(-1).assign_attrs(_FillValue=-1),
    "dataset": lambda: ARRAY.to_dataset(),
    "variable per column": lambda: ARRAY.to_dataset("band"),
    "dataset and mask": lambda: dm.open_table(xr.Dataset({"x": ARRAY.fillna(0), "m": ARRAY.isnull().T}), mask="m"),
}


@pytest.fixture(scope="module")
def model():
    return fit(FRAME)


@pytest.mark.parametrize("name", SOURCES)
def test_every_form_gives_the_same_fit(name, model):
    np.testing.assert_array_equal(cells_of(SOURCES[name]()), X)
    assert_same_fit(fit(SOURCES[name]()), model)


def test_integers_and_exact_types():
    masked = np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]], dtype=np.uint8)
    np.testing.assert_array_equal(cells_of(dm.open_table(masked, missing_values=[259, -252])), [[1, np.nan], [3, 4]])
    frame = pd.DataFrame({"i": pd.array([1, None]), "b": [True, False], "d": [Decimal("0.5"), None]})
    np.testing.assert_array_equal(cells_of(frame), [[1, 1, 0.5], [np.nan, 0, np.nan]])
    single = np.float32([[-999.9], [2]])
    for source in (single, pd.DataFrame(single), pd.Series(single[:, 0]).astype("Float32")):
        np.testing.assert_array_equal(cells_of(dm.open_table(source, missing_values=-999.9)), [[np.nan], [2]])


def test_input_is_never_changed(model):
    junk, frame = JUNK.copy(), FRAME.fillna(7.0)
    model.impute(dm.open_table(junk, mask=MASK))
    model.impute(dm.open_table(frame, mask=MASK))
    np.testing.assert_array_equal(junk, JUNK)
    np.testing.assert_array_equal(frame, JUNK)


def test_lazy_input_stays_lazy(model, small_blocks):
    def refuse(*arguments, **options):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = da.from_array(X, (41, 3))
        results = [model.predict(lazy), model.predict_proba(lazy), model.score_samples(lazy), *model.impute(lazy, True)]
    expected = [model.predict(X), model.predict_proba(X), model.score_samples(X), *model.impute(X, True)]
    for result, wanted in zip(results, expected, strict=True):
        assert isinstance(result, da.Array)
        assert isinstance(wanted, np.ndarray)
        assert (result.shape, result.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_allclose(result.compute(), wanted, atol=1e-12)


def test_frames_come_back_as_frames(model):
    frame = FRAME.astype({"a": "float32", "b": "Float64"}).assign(d=np.arange(300) % 3)
    filled, deviations = model.impute(frame, return_std=True)
    pd.testing.assert_series_equal(filled.dtypes, frame.dtypes)
    pd.testing.assert_frame_equal(filled.mask(frame.isna()), frame)
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(deviations > 0, frame.isna())


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_comes_back_on_its_coordinates(model, lazy):
    array = ARRAY.sel(band=list("cadb"))
    array.encoding = {"dtype": "int16", "scale_factor": 0.01}
    array = array.chunk(id=100) if lazy else array
    labels, filled = model.predict(array), model.impute(array)
    assert isinstance(labels.data, da.Array) == lazy
    xr.testing.assert_equal(labels, xr.DataArray(model.predict(X), {"id": ARRAY.id}))
    xr.testing.assert_allclose(filled, ARRAY.copy(data=model.impute(X)).sel(band=list("cadb")))
    assert (filled.encoding, filled.attrs) == ({}, {"units": "m"})
    assert model.predict_proba(array).dims == ("id", "component")
    xr.testing.assert_allclose(model.impute(array.to_dataset("band")), filled.to_dataset("band"))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (X, {"mask": MASK[:, :3]}, r"mask has shape \(300, 3\).*\(300, 4\)"),
        (X, {"mask": MASK.astype(int)}, "Pass booleans"),
        (X, {"mask": "m"}, "Pass an array"),
        (X, {"variable": "x"}, "variable= does not apply"),
        (X, {"columns": [4]}, "no column 4.*numbered 0 to 3"),
        (X[:, 0], {}, r"reshape\(-1, 1\)"),
        (X.astype(str), {}, r"\(text\).*categorical="),
        (FRAME, {"columns": ["a", "z"]}, "no column 'z'"),
        (FRAME, {"columns": ["a", "a"]}, "twice"),
        (FRAME, {"mask": FRAME.isna().sort_index()}, "reindex_like"),
        (FRAME.set_axis(list("abbd"), axis=1), {}, "More than one column is called 'b'"),
        (
            FRAME.assign(t=pd.Timestamp(0), k=pd.Categorical([1] * 300), s="1.5"),
            {},
            "'t' .dates or times., 'k' .categories., 's' .text..*columns=",
        ),
        (ARRAY, {"feature_dim": "depth"}, "Choose from 'id', 'band'"),
        (ARRAY.expand_dims("time"), {}, "Set feature_dim="),
        (xr.Dataset({"x": ARRAY, "y": ARRAY}), {}, r"variable=.*'x' \(300, 4\).*'y'"),
        (xr.Dataset({"x": ARRAY, "m": ARRAY.isnull()}), {}, "mask='m'"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(ValueError, match=message):
        dm.open_table(source, **options)
