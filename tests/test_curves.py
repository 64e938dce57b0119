"""Columns in an order: how they are recognised, drawn and spoken of, and how a wide table is kept short."""

import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import distmmcem as dm
from distmmcem.engine.rows import encoding_of
from distmmcem.report.abridged import few_of_a_kind
from distmmcem.report.inspection import Inspection
from distmmcem.report.stretches import Naming
from tests.helpers import run_cli

matplotlib.use("agg")
GENERATOR = np.random.default_rng(0)
DEPTHS, WARM = 100.0 * np.arange(16), np.arange(300) % 3 == 0
MEANS = np.array([20 - DEPTHS / 100, 20 - DEPTHS / 100 + 3 * ((DEPTHS >= 200) & (DEPTHS <= 600))])
X = MEANS[WARM.astype(int)] + 0.3 * GENERATOR.normal(size=(300, 16))
DATES = pd.date_range("2024-01-01", periods=16, freq="7D", unit="ns")


def along(name, values, cells=X, **attrs):
    return xr.DataArray(cells, {name: (name, values, attrs)}, ("cast", name), "temp", {"units": "K"})


def naming_of(source, **options):
    table = dm.open_table(source, **options)
    return Naming.of(table, encoding_of(table, None), lambda: np.asarray(table.cells[:, :]))


def model_of(source):
    """With the true parameters."""
    columns = dm.open_table(source).columns
    return dm.GaussianMixture.from_parameters([2 / 3, 1 / 3], MEANS, [0.09 * np.eye(16)] * 2, columns=columns)


def page_of(model, path):
    model.save(path.with_suffix(".json"))
    run_cli("report", path.with_suffix(".json"), path, "-o", path.with_suffix(".html"))
    return re.sub("base64,[^']*", "", path.with_suffix(".html").read_text())


@pytest.mark.parametrize(
    ("names", "stretch"),
    [
        (None, "column 2 to 6"),
        ([f"nm_{400 + 10 * j}" for j in range(16)], "420 to 460 nm"),
        ([f"{1000 - 2.5 * j}nm" for j in range(16)], "967.5 to 977.5 nm"),
        ([f"no2_{200 * j}m" for j in range(16)], "400 to 1,200 m"),
        ([f"t-{j + 1}" for j in range(16)], "t-3 to t-7"),
        (np.arange(16) - 3.5, "column -1.5 to 2.5"),
        (range(2000, 2016), "column 2002 to 2006"),
        (DATES, "2024-01-15 to 2024-02-12"),
        (DATES.strftime("ndvi_%Y%m%d"), "2024-01-15 to 2024-02-12"),
        (pd.date_range("2024-01-01", periods=16, freq="h", tz="UTC"), "2024-01-01 02:00 to 2024-01-01 06:00"),
    ],
)
def test_names_give_the_coordinate_if_the_rows_are_curves(names, stretch):
    (order,) = naming_of(pd.DataFrame(X, columns=names)).orders
    assert order.stretch(2, 6) == stretch
    assert not naming_of(pd.DataFrame(GENERATOR.permuted(X, axis=1), columns=names)).orders


def test_items_in_blocks_columns_on_other_scales_and_a_few_columns_are_no_curve():
    answers = GENERATOR.normal(size=(300, 5)).repeat(5, axis=1) + 0.6 * GENERATOR.normal(size=(300, 25))
    assert not naming_of(pd.DataFrame(answers).add_prefix("q")).orders
    assert not naming_of(X * np.where(np.arange(16) == 15, 1000, 1)).orders
    assert not naming_of(X[:, :7]).orders
    assert not naming_of(np.ones((20, 10))).orders
    assert not naming_of(np.where((np.arange(300)[:, None] + np.arange(16)) % 2, X, np.nan)).orders


def test_a_gross_outlier_does_not_hide_the_order():
    assert naming_of(np.where(np.arange(X.size).reshape(X.shape) == 3, 9999, X)).orders


def test_a_coordinate_with_a_unit_is_believed_and_one_without_is_checked():
    noise = GENERATOR.normal(size=X.shape)
    (order,) = naming_of(along("depth", DEPTHS[::-1], noise, units="m"), exclude=["100.0"]).orders
    assert (order.stretch(1, 14), order.columns[1]) == ("200 to 1,500 m", "200.0")
    assert not naming_of(along("station", DEPTHS, noise)).orders
    assert naming_of(along("depth", DEPTHS)).orders[0].stretch(2, 6) == "depth 200 to 600"
    assert naming_of(along("lead", DATES - DATES[0])).orders[0].stretch(1, 2) == "7 to 14 days"


@pytest.mark.parametrize("form", ["xarray", "zarr", "nc"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_dates_are_dates_from_every_source(form, tmp_path):
    source = along("time", DATES)
    if form != "xarray":
        (source.to_zarr if form == "zarr" else source.to_netcdf)(source := tmp_path / f"data.{form}")
    naming = naming_of(source)
    np.testing.assert_array_equal(naming.orders[0].coordinate.values, DATES)
    assert naming.name(dm.open_table(source).columns[2]) == "2024-01-15"


def test_each_variable_has_its_own_stretches():
    both = xr.Dataset({"temp": along("depth", DEPTHS, units="m"), "salt": along("depth", DEPTHS, units="m")})
    scores = pd.Series({"temp_1500.0": 1.0, "salt_0.0": 2.0, "salt_100.0": 2.0})
    found = naming_of(both, feature_dim="depth").highest(scores, 3)
    assert [each.name for each in found] == ["salt from 0 to 100 m", "temp at 1,500 m"]


def test_a_stretch_bridges_a_small_dip_and_not_a_wide_one():
    scores = pd.Series([0, 4, 4, 1, 4, 4, 0, 0, 0, 0, 0, 3, 3, 1, 0, 0], dtype=float)
    found = naming_of(X).highest(scores, 4)
    assert [(each.name, each.score) for each in found] == [("column 1 to 5", 3.4), ("column 11 to 12", 3.0)]


def test_the_curves_are_the_means_and_spreads_and_dotted_without_values():
    data = along("depth", DEPTHS, np.where(WARM[:, None] & (DEPTHS > 1200), np.nan, X), units="m")
    axes = dm.plot_profiles(model := model_of(data), data, ax=Figure().subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("depth (m)", "temp (K)")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["0 (67%)", "1 (33%)"]
    cold, warm, dotted = axes.lines
    np.testing.assert_allclose(cold.get_xydata(), np.transpose([DEPTHS, X[~WARM].mean(axis=0)]))
    band = axes.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 500, 1]) == pytest.approx(2 * X[~WARM, 5].std())
    assert DEPTHS[np.isnan(warm.get_ydata())].tolist() == [1300, 1400, 1500]
    assert (dotted.get_linestyle(), DEPTHS[~np.isnan(dotted.get_ydata())][0]) == (":", 1200)
    dots = dm.plot_profiles(model, data, n_columns=5, ax=Figure().subplots())
    assert {float(label.get_text()) for label in dots.get_yticklabels()} == {200, 300, 400, 500, 600}


def test_tangled_curves_get_a_panel_each():
    means = np.sin(np.arange(200) / 20) * 9 + 5 * np.eye(2, 200)
    model = dm.GaussianMixture.from_parameters([0.5, 0.5], means, [np.eye(200)] * 2)
    axes = dm.plot_profiles(model, GENERATOR.normal(means.repeat(50, axis=0)))
    pyplot.close(axes.figure)
    assert [each.get_title("left") for each in axes.figure.axes] == ["cluster 0 (50%)", "cluster 1 (50%)"]
    assert axes.lines[0].get_ydata()[0] == pytest.approx(5, abs=0.5)


def test_the_page_speaks_of_stretches_and_escapes_the_unit(tmp_path):
    data = along("depth", DEPTHS, np.where(WARM[:, None] & (DEPTHS > 1200), np.nan, X), units="<i>m")
    data.to_netcdf(tmp_path / "data.nc")
    page = page_of(model_of(data), tmp_path / "data.nc")
    assert "<i>" not in page
    page = page.replace("&lt;i&gt;", "")
    assert "differ most from 200 to 600 m (" in page
    assert f"High from 200 to 600 m ({X[WARM, 2:7].mean():.1f} against {X[:, 2:7].mean():.1f} overall)." in page
    assert "highest from 1,300 to 1,500 m (33%). Cluster 1 has hardly any exact values from 1,300 to 1,500 m." in page


def test_a_page_has_no_nanoseconds(tmp_path):
    data = along("time", DATES, X.copy())
    data[0, 3] = 900
    data.to_netcdf(tmp_path / "data.nc")
    with pytest.warns(dm.DataWarning, match="gross outliers"):
        model = dm.GaussianMixture(1, covariance_type="EEI", method="exact").fit(tmp_path / "data.nc")
    page = page_of(model, tmp_path / "data.nc")
    assert "2024-01-22&#39; has gross outliers" in page
    assert not re.search(r"\d{12}", page)


def test_other_columns_beside_the_curves_keep_their_dots(tmp_path):
    frame = pd.DataFrame(X).add_prefix("t").assign(t0=20.0, one=1.0, ship=np.where(WARM, "b", "a"))
    frame.to_parquet(tmp_path / "data.parquet")
    model = dm.GaussianMixture(2, covariance_type="EEI", method="exact", n_init=1, categorical="auto", random_state=0)
    axes = dm.plot_profiles(model.fit(frame), frame, ax=Figure().subplots())
    assert (axes.get_xlabel(), axes.lines[0].get_ydata()[0]) == ("columns t0 to t15", 20)
    page = page_of(model, tmp_path / "data.parquet")
    assert "High from t2 to t6 (" in page
    assert "More often ship = b (100% against 33% overall)" in page
    assert "What else marks each cluster" in page


def test_wide_tables_and_many_notes_print_short():
    summary = dm.GaussianMixture.from_parameters([1], np.zeros((1, 300)), [np.eye(300)]).summary()
    assert len(repr(summary).splitlines()) < 50
    assert "The first 40 of 301 lines" in repr(summary)
    assert summary.as_html().count("<tr") == 41
    cells = np.where(GENERATOR.random((30, 2000)) < 0.3, np.nan, 1.0)
    assert len(str(Inspection.of(dm.open_table(cells)))) < 5000
    notes = [*(f"Column 'c{j}' has gross outliers in row {j}." for j in range(50)), "A rival maximum fits."]
    *first, more, last = few_of_a_kind(notes)
    assert (first, last) == (notes[:3], notes[-1])
    assert "47 more" in more
