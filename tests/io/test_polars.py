from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import distmmcem as dm
from distmmcem.io.places import scratch
from tests.helpers import cells_of, fit, make_data

X = make_data(300, 4)[0]
X[:, 1], X[:, 2], X[:, 3] = X[:, 1].astype(np.float32), X[:, 2].round(), np.nan_to_num(X[:, 3]).round()
NAMES = ["^x$", "single", "holed", "whole"]
FRAME = pl.DataFrame(dict(zip(NAMES, X.T, strict=True)), nan_to_null=True).fill_nan(None)
FRAME = FRAME.cast({"single": pl.Float32, "holed": pl.Int16, "whole": pl.Int128})
FRAME = FRAME.with_columns(day=date(2024, 5, 6), id=pl.int_range(300).cast(pl.String))[:, ::-1]


@pytest.fixture(scope="module")
def model():
    return fit(dm.open_table(FRAME, columns=NAMES), 1, method="exact")


@pytest.mark.parametrize("form", ["eager", "lazy", "large"])
def test_a_frame_in_gives_a_frame_out(form, model, monkeypatch, small_blocks):
    if form == "large":
        monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", 100)
    source = FRAME if form == "eager" else FRAME.lazy()
    table = dm.open_table(source, columns=NAMES)
    assert isinstance(table.cells, np.ndarray) == (form != "large")
    np.testing.assert_array_equal(cells_of(table), X)
    filled, (drawn,) = model.impute(source), model.sample_imputations(source, 1, random_state=0)
    assert type(filled) is type(drawn) is type(source)
    filled = filled.lazy().collect()
    assert filled.schema == {**FRAME.schema, "holed": pl.Float64}
    assert_frame_equal(filled[:, :3], FRAME[:, :3])
    np.testing.assert_allclose(cells_of(dm.open_table(filled, columns=NAMES)), model.impute(X), rtol=1e-6)
    deviations = model.impute(source, return_std=True)[1].lazy().collect()
    assert deviations.columns == NAMES[::-1]
    np.testing.assert_allclose(deviations.to_numpy()[:, ::-1], model.impute(X, return_std=True)[1], atol=1e-12)


def test_a_query_runs_once(model):
    shuffled = FRAME.lazy().sort(pl.int_range(300).shuffle())
    filled = model.impute(shuffled).collect().sort(pl.col("id").cast(int))
    assert_frame_equal(filled, model.impute(FRAME))


@pytest.mark.parametrize("lazy", [False, True])
def test_types_codes_and_masks(lazy):
    frame = pl.DataFrame(
        {
            "a": pl.Series([-9.9, 1, 2], dtype=pl.Float32),
            "b": [Decimal("0.1"), None, Decimal("-9.9")],
            "c": [True, None, False],
        }
    )
    mask = frame.select(pl.all().is_null() | (pl.int_range(3) == 2))
    table = dm.open_table(frame.lazy() if lazy else frame, missing_values=-9.9, mask=mask)
    np.testing.assert_array_equal(table.cells, [[np.nan, 0.1, 1], [1, np.nan, np.nan], [np.nan] * 3])
    assert dm.open_table(frame["a"]).columns == ("a",)
    with pytest.raises(ValueError, match=r"'id' \(categories\), 'day' \(dates or times\)"):
        dm.open_table(FRAME.cast({"id": pl.Categorical}))
