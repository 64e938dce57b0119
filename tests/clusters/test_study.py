"""Membership, categorical outcomes and the tables of a paper. benchmarks/clusters.py has StepMix and the coverage."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import chi2_contingency, norm
from statsmodels.api import MNLogit, add_constant
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.numdiff import approx_hess

import distmmcem as dm
from tests.helpers import fit

MEANS = np.array([[0, 0], [2.5, 0], [0, 2.5]])


def truth(scale=1):
    return dm.GaussianMixture.from_parameters(np.full(3, 1 / 3), scale * MEANS, [np.eye(2)] * 3)


def study(n_rows, scale=1, seed=0):
    """The covariate z has the coefficients 1 and -1 against cluster 0."""
    generator = np.random.default_rng(seed)
    Z = pd.DataFrame({"z": generator.normal(size=n_rows), "site": generator.choice(["a", "b", "c"], n_rows)})
    labels = (Z[["z"]].to_numpy() * [0, 1, -1] + generator.gumbel(size=(n_rows, 3))).argmax(axis=1)
    return generator.normal(scale * MEANS[labels]), Z, labels


def test_membership_maximises_vermunts_likelihood():
    rows, Z, _ = study(800)
    posteriors, labels, design = truth().predict_proba(rows), truth().predict(rows), add_constant(Z[["z"]].to_numpy())
    errors = posteriors.T @ np.eye(3)[labels] / posteriors.sum(axis=0)[:, None]

    def loss(flat):
        prior = softmax(design @ np.column_stack([np.zeros(2), flat.reshape(2, 2)]), axis=1)
        return -np.log((prior * errors.T[labels]).sum(axis=1)).sum()

    best, found = minimize(loss, np.zeros(4), tol=1e-9).x, truth().membership(rows, Z["z"])
    np.testing.assert_allclose(found["coefficient"], best, atol=1e-4)
    np.testing.assert_allclose(found["standard_error"], np.linalg.inv(approx_hess(best, loss)).diagonal() ** 0.5, 1e-3)


def test_with_sure_labels_membership_is_a_plain_regression_on_the_complete_rows():
    rows, Z, labels = study(900, scale=20)
    Z.loc[::5, "z"], Z.loc[::7, "site"] = np.nan, None
    found, complete = truth(20).membership(rows, Z), Z.dropna()
    expected = MNLogit(labels[complete.index], add_constant(pd.get_dummies(complete, drop_first=True, dtype=float)))
    expected = expected.fit(disp=0)
    assert found["covariate"].unique().tolist() == ["(intercept)", "z", "site = b", "site = c"]
    assert (found["n_rows"] == len(complete)).all()
    np.testing.assert_allclose(found["coefficient"], expected.params.to_numpy().ravel(), atol=1e-4)
    np.testing.assert_allclose(found["standard_error"], expected.bse.to_numpy().ravel(), rtol=1e-3)


def test_membership_recovers_what_hard_labels_shrink():
    rows, Z, _ = study(20_000)
    model = fit(rows, covariance_type="EII", method="exact")
    true = truth().predict(model.means_)
    found = model.membership(rows, Z["z"], reference=int(true.argmin())).query("covariate == 'z'")
    assert (
        abs(found["coefficient"] - np.array([0, 1, -1])[true[found["cluster"]]]) < 3 * found["standard_error"]
    ).all()
    assert abs(MNLogit(true[model.predict(rows)], add_constant(Z["z"])).fit(disp=0).params.loc["z"]).max() < 0.8


def test_membership_with_weights_chunks_and_an_offset(small_blocks):
    (rows, Z, _), counts = study(900), np.arange(900) % 3
    z = Z[["z"]].to_numpy()
    found = truth().membership(da.from_array(rows, (250, 2)), da.from_array(z + 1e7, 100), sample_weight=counts)
    expected = truth().membership(rows.repeat(counts, axis=0), z.repeat(counts, axis=0))
    pd.testing.assert_frame_equal(found[2:], expected[2:], rtol=1e-4)


def test_membership_of_merged_clusters_with_survey_weights():
    (rows, Z, labels), weights = study(3000, scale=3), 1 + np.arange(3000) % 5
    merged = fit(rows, covariance_type="EII", sample_weight=weights, weight_kind="survey").merge(rows, 2)
    found, scaled = (merged.membership(rows, Z["z"], sample_weight=weights * each) for each in (1, 1000))
    pd.testing.assert_frame_equal(found, scaled, rtol=1e-3)
    expected = MNLogit(merged.predict(rows).repeat(weights), add_constant(Z["z"].repeat(weights))).fit(disp=0)
    np.testing.assert_allclose(found["coefficient"], expected.params[0], atol=0.01)
    assert (found["standard_error"] > 1.7 * expected.bse[0].to_numpy()).all()  # which counts each row three times
    assert (found["n_rows"] == len(labels)).all()


def test_bad_covariates():
    rows, Z, labels = study(600, scale=20)
    with pytest.raises(ValueError, match=r"'twice' is constant or follows|'z' is constant or follows"):
        truth(20).membership(rows, Z.assign(twice=2 * Z["z"]))
    with pytest.raises(ValueError, match="assigned to cluster 1"):
        truth(20).membership(rows, Z["z"].where(labels != 1))
    with pytest.warns(dm.DataWarning, match="odds ratios of 'site = c' are 0 or infinite"):
        found = truth(20).membership(rows, Z["site"].mask((labels == 1) & (Z["site"] == "c"), "a"))
    assert found.loc[found["p_value"].isna(), ["covariate", "cluster"]].values.tolist() == [["site = c", 1]]


def test_categorical_outcomes_and_contrasts_by_name():
    rows, Z, labels = study(6000, scale=20)
    frame = pd.DataFrame(rows, columns=["a", "b"]).join(Z)
    model = fit(frame[["a", "b"]], covariance_type="EII")
    found, labels = model.outcomes(frame, ["site", "z"]), model.predict(frame)
    counts, site = pd.crosstab(Z["site"], labels), found[found["outcome"] != "z"]
    np.testing.assert_allclose(site["mean"], (counts / counts.sum()).to_numpy().ravel())
    assert site["statistic"][0] == pytest.approx(chi2_contingency(counts).statistic, rel=0.05)
    assert found["df"].tolist() == [4] * 9 + [2] * 3
    assert found["differs_from"].tolist()[-3:] == ["1, 2", "0, 2", "0, 1"]
    pairs = model.outcomes(frame, ["site"], contrasts=True)[:3]
    plain = 2 * norm.sf(abs(pairs["difference"] / pairs["standard_error"]))
    np.testing.assert_allclose(pairs["p_value"], multipletests(plain, method="holm")[1])


def test_the_classification_table_has_the_mean_posteriors_of_the_assigned_rows():
    rows = study(700)[0]
    grouped, found = (
        pd.DataFrame(truth().predict_proba(rows)).groupby(truth().predict(rows)),
        truth().classification_table(rows),
    )
    np.testing.assert_allclose(found[[0, 1, 2]], grouped.mean())
    assert found["n_rows"].tolist() == grouped.size().tolist()


def test_the_standard_errors_of_separate_profiles_are_the_textbooks():
    rows = study(1500, scale=20)[0]
    found = fit(rows, covariance_type="VVI").merge(rows, 3).profile(rows, standard_errors=True)
    np.testing.assert_allclose(found["mean_standard_error"], found["spread"] / found["size"] ** 0.5, rtol=0.25)
    np.testing.assert_allclose(found["spread_standard_error"], found["spread"] / (2 * found["size"]) ** 0.5, rtol=0.25)


def test_fit_indices_by_the_number_of_components():
    rows = study(200, scale=3)[0]
    selection = dm.select_model(rows, range(1, 5), ["EII", "VVV"], random_state=0)
    found = selection.fit_indices("EII", test=rows, n_replicates=19)
    assert found.index.tolist() == [1, 2, 3, 4]
    assert found["bic"][3] == selection.table["bic"].min()
    assert np.isnan(found["p_value"][1])
    assert found["p_value"][2] == found["p_value"][3] == 0.05 < found["p_value"][4]


def test_a_plot_says_what_it_takes():
    frame = pd.DataFrame(study(100, scale=4)[0], columns=["ab", "c"])
    for wrong in (frame, selection := dm.select_model(frame, 3, "EII", random_state=0)):
        with pytest.raises(TypeError, match="fitted mixture"):
            dm.plot_profiles(wrong, frame)
    axes = dm.plot_profiles(selection.best, frame, ax=Figure().subplots(), columns="ab", names={2: "z", 0: "x", 1: "y"})
    assert [each.get_text() for each in axes.get_yticklabels()] == ["ab"]
    assert [each.get_text()[0] for each in axes.get_legend().get_texts()] == [*"xyz"]


def test_a_profile_plot_as_journals_have_it():
    frame = pd.DataFrame(study(600, scale=4)[0] + 100, columns=["a", "b"])
    model, options = fit(frame, covariance_type="EII"), {"raw": True, "lines": True, "intervals": True}
    axes = dm.plot_profiles(
        model, frame, ax=Figure().subplots(), columns={"b": "B", "a": "A"}, names=[*"xyz"], **options
    )
    assert [each.get_text() for each in axes.get_xticklabels()] == ["B", "A"]
    assert [each.get_text()[0] for each in axes.get_legend().get_texts()] == [*"xyz"]
    drawn = [
        line.get_ydata() for line in axes.get_lines() if line.get_linestyle() == "-" and len(line.get_ydata()) == 2
    ]
    np.testing.assert_allclose(np.array(drawn, float), model.means_[:, ::-1])
