"""P-values for rows, and residuals for cells."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import distmmcem as dm
from distmmcem.model.parameters import Parameters
from tests import oracle as gaussian
from tests.factors.common import make_truth, written_out
from tests.helpers import fit, make_mixture, run_cli
from tests.robust import oracle

pytestmark = pytest.mark.usefixtures("brief_searches")
CASES = {
    "full": {},
    "diagonal": {"covariance_type": "VVI"},
    "t": {"robust": "rows"},
    "factors": {"n_factors": 2},
    "t on factors": {"n_factors": 2, "robust": "rows"},
}


def rows_for(name, n_rows, missing):
    truth = (
        written_out(make_truth(3, 10, 2, 3.0))
        if "factors" in name
        else make_mixture(3, 10, diagonal=name == "diagonal")
    )
    return oracle.draw(truth, n_rows, 5 if "robust" in CASES[name] else np.inf, missing)[0]


@pytest.fixture(scope="module", params=CASES)
def case(request):
    rows = rows_for(request.param, 3000, 0.2)
    return request.param, fit(rows, method="exact", **CASES[request.param])


def test_the_level_holds_for_rows_with_few_cells_and_with_many(case):
    name, model = case
    for missing in (0.7, 0.05):
        rows = rows_for(name, 20_000, missing)
        assert 0.03 < np.mean(model.outlier_pvalues(rows[~np.isnan(rows).all(axis=1)]) < 0.05) < 0.06


def test_against_the_definitions(case):
    name, model = case
    rows, freedom = rows_for(name, 40, 0.3), model.degrees_of_freedom_
    rows[0, :2], rows[1, 1:], rows[1, 0] = [40, 0], np.nan, 1
    shown, counts = Parameters(model.weights_, model.means_, model.covariances_), (~np.isnan(rows)).sum(axis=1)[:, None]
    squared = oracle.distances(rows, shown)
    tails = stats.chi2.sf(squared, counts) if freedom is None else stats.f.sf(squared / counts, counts, freedom)
    np.testing.assert_allclose(
        model.outlier_pvalues(rows), (model.predict_proba(rows) * tails).sum(axis=1), 1e-7, 1e-12
    )
    found = model.residuals(rows)
    for j in range(rows.shape[1]):
        others = np.where(np.arange(rows.shape[1]) == j, np.nan, rows)
        means, spreads = (
            gaussian.imputation(others, shown) if freedom is None else oracle.imputation(others, shown, freedom)
        )
        np.testing.assert_allclose(found[:, j], (rows - means)[:, j] / spreads[:, j], 1e-6, 1e-8)


def test_results_follow_the_input_and_stay_lazy():
    model = fit(rows := rows_for("full", 500, 0.2))
    rows[0], lazy = np.nan, da.from_array(rows, 150)
    assert model.outlier_pvalues(rows)[0] == 1
    for method in (model.outlier_pvalues, model.residuals):
        assert isinstance(method(lazy), da.Array)
        np.testing.assert_allclose(method(lazy)[1:].compute(), method(rows)[1:])
    assert model.residuals(xr.DataArray(rows, dims=("row", "column"))).dims == ("row", "column")


def test_the_commands_write_them_and_the_report_names_the_wrong_cell(tmp_path):
    frame = pd.DataFrame(rows_for("full", 1500, 0.1)).add_prefix("x").assign(flat=1.0)
    frame["kind"] = np.where(frame["x1"] > 0, "a", "b")
    model = fit(frame, categorical=["kind"])
    frame.loc[77, "x3"] = 31.5
    model.save(saved := tmp_path / "model.json")
    frame.to_csv(data := tmp_path / "data.csv", index=False)
    run_cli("predict", saved, data, "-o", tmp_path / "out.csv", "--outliers", "--residuals")
    written = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(written["outlier_pvalue"], model.outlier_pvalues(frame))
    np.testing.assert_allclose(written.filter(like="residual_"), model.residuals(frame).to_numpy(float))
    assert written.filter(like="residual_").loc[77].abs().idxmax() == "residual_x3"
    assert written[["residual_flat", "residual_kind"]].isna().all(axis=None)
    run_cli("predict", saved, data, "-o", tmp_path / "out.zarr", "--residuals")
    assert xr.open_zarr(tmp_path / "out.zarr")["residual"].sel(column="x3")[77] > 10
    run_cli("report", saved, data, "-o", page := tmp_path / "page.html")
    first = page.read_text().partition("Unusual rows")[2].partition("<tbody>")[2].partition("</tr>")[0]
    assert all(cell in first for cell in ["<th>77</th>", "<td>x3</td>", "<td>31.5</td>"])


def test_censored_cells_and_noise_are_left_out_of_the_tests():
    rows = np.random.default_rng(0).normal(size=(2000, 3))
    limited = dm.GaussianMixture(censored={0: (-1, None)}, random_state=0).fit(rows)
    np.testing.assert_array_equal(np.isnan(limited.residuals(rows)[:, 0]), rows[:, 0] <= -1)
    rows[:20] *= 8
    assert np.median(fit(rows, 1, noise=True).outlier_pvalues(rows[:20])) < 1e-10


def test_the_level_holds_under_t_noise_with_many_factors():
    rows = oracle.draw(written_out(make_truth(2, 16, 8, 3.0)), 6000, np.inf, 0.3)[0]
    pvalues = fit(rows, 2, n_factors=8, robust="cells", method="exact").outlier_pvalues(rows)
    assert 0.03 < np.mean(pvalues < 0.05) < 0.06
    assert np.mean(pvalues < 0.001) < 0.003


def test_holes_that_the_model_describes_weigh_the_components():
    generator = np.random.default_rng(0)
    wide = generator.random((2000, 1)) < 0.5
    rows = generator.normal(size=(2000, 6)) * np.where(wide, 3, 1)
    rows[:, 1:][generator.random((2000, 5)) < np.where(wide, 0.8, 0.05)] = np.nan
    model = fit(rows, 2, missingness="mnarz", method="exact")
    squared = oracle.distances(rows, Parameters(model.weights_, model.means_, model.covariances_))
    tails = stats.chi2.sf(squared, (~np.isnan(rows)).sum(axis=1)[:, None])
    np.testing.assert_allclose(
        model.outlier_pvalues(rows), (model.predict_proba(rows) * tails).sum(axis=1), 1e-7, 1e-12
    )
