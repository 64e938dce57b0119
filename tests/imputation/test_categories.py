"""The automatic imputer's categories: their associations, their order, and the parts that give them those."""

import itertools
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import distmmcem as dm
from distmmcem.imputation import tuning_sample
from distmmcem.imputation.logits import Logits
from distmmcem.imputation.ordered import ordered_columns, ranks_of
from distmmcem.imputation.predictors import Predictor
from distmmcem.imputation.views import View
from distmmcem.interface.arguments import table_to_fit
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scale, Scales
from distmmcem.model.terms.categorical import TABLE
from tests.helpers import make_mixture, run_cli

STAGES = ["none", "early", "late", "done"]


def auto(**options):
    return dm.GaussianMixtureImputer("auto", effort="quick", random_state=0, **options)


def mixed(n_rows):
    generator = np.random.default_rng(0)
    x, sex = generator.normal(size=(2, n_rows)), generator.random(n_rows) < 0.5
    job = (np.outer(sex, [0, 2.5, -2.5]) + np.array([1, -0.5, 0.5]) + generator.gumbel(size=(n_rows, 3))).argmax(axis=1)
    y = x.sum(axis=0) + sex + 2 * (job == 2) + generator.normal(size=n_rows)
    return pd.DataFrame({"a": x[0], "b": x[1], "y": y, "sex": sex * 1.0, "job": job * 1.0})


def holed(table, columns, share=0.3):
    return table.assign(**table[columns].mask(np.random.default_rng(1).random((len(table), len(columns))) < share))


def analysed(table):
    design = np.column_stack(
        [table["sex"], table["job"] == 2, table[["a", "b"]], table["job"] == 1, 0 * table["y"] + 1]
    )
    link = stats.contingency.association(pd.crosstab(table["sex"], table["job"]))
    return [*np.linalg.lstsq(design, table["y"])[0][:2], link]


@pytest.fixture(scope="module")
def fitted():
    table = holed(whole := mixed(4000), ["a", "sex", "job"])
    return whole, table, auto(categorical=["sex", "job"]).fit(table)


def test_copies_keep_what_goes_with_a_category(fitted):
    whole, table, imputer = fitted
    found = np.mean(list(map(analysed, imputer.sample_imputations(table, 10))), axis=0)
    np.testing.assert_allclose(found, analysed(whole), rtol=0.05)


def test_one_mixture_weakens_that_and_says_so(fitted):
    whole, table, _ = fitted
    plain = dm.GaussianMixture(2, categorical=["sex", "job"], random_state=0).fit(table)
    with pytest.warns(dm.DataWarning, match=r"'sex', 'job' to be independent.*GaussianMixtureImputer\('auto'\)"):
        assert analysed(plain.sample_imputations(table, 1)[0])[0] < 0.9 * analysed(whole)[0]


def test_files_and_pickles_fill_and_draw_alike(fitted, tmp_path):
    _, table, imputer = fitted
    imputer.save(tmp_path / "imputer.json")
    for again in (dm.load(tmp_path / "imputer.json"), pickle.loads(pickle.dumps(imputer))):
        pd.testing.assert_frame_equal(again.impute(table), imputer.impute(table))
        pd.testing.assert_frame_equal(again.sample_imputations(table, 1)[0], imputer.sample_imputations(table, 1)[0])


def test_a_long_table_gives_one_result_for_any_chunks(monkeypatch, small_blocks):
    monkeypatch.setattr(tuning_sample, "_SAMPLE_ROWS", (300, 300))
    rows = holed(mixed(1500), ["a", "sex", "job"]).to_numpy()
    expected = auto(categorical=[3, 4]).fit(rows).sample_imputations(rows, 2)
    lazy = da.from_array(rows, (400, 5))
    np.testing.assert_allclose(auto(categorical=[3, 4]).fit(lazy).sample_imputations(lazy, 2), expected, atol=1e-6)


def test_a_stage_is_carried_on_to_ages_that_were_not_examined():
    generator = np.random.default_rng(0)
    age = generator.uniform(0, 20, 700)
    stage = pd.Categorical.from_codes(np.digitize(age + generator.normal(size=700), [11, 13, 15]), STAGES, ordered=True)
    table = pd.DataFrame({"age": age, "stage": pd.Series(stage).mask(age < 8), "noise": generator.normal(size=700)})
    with pytest.warns(dm.DataWarning, match="holes of 'stage' are in rows unlike any"):
        imputer = auto().fit(table)
    assert (imputer.impute(table)["stage"][age < 8] == "none").all()
    copies = imputer.sample_imputations(table, 5)
    assert copies[0]["stage"].dtype == stage.dtype
    assert np.mean([copy["stage"][age < 8] > "early" for copy in copies]) < 0.01


@pytest.mark.parametrize("form", ["given", "pandas", "arrow", "polars", "parquet", "dask", "table"])
def test_the_order_comes_from_the_option_or_the_type(form, tmp_path):
    frame = pd.DataFrame({"x": np.arange(8.0), "stage": pd.Categorical(STAGES[::-1] * 2, STAGES, ordered=True)})
    frame.to_parquet(tmp_path / "rows.parquet")
    given = {"stage": STAGES} if form == "given" else None
    source = {
        "given": lambda: frame.astype({"stage": str}),
        "pandas": lambda: frame,
        "arrow": lambda: pa.Table.from_pandas(frame),
        "polars": lambda: pl.DataFrame({"x": np.arange(8.0), "stage": pl.Series(STAGES * 2, dtype=pl.Enum(STAGES))}),
        "parquet": lambda: tmp_path / "rows.parquet",
        "dask": lambda: pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2),
        "table": lambda: dm.open_table(frame, categorical="auto"),
    }[form]()
    table = table_to_fit(source, {"ordered": given})
    assert [STAGES[rank] for rank in ranks_of(table, given)[1]] == list(table.levels[1])


def test_a_wrong_order_is_refused():
    table = pd.DataFrame({"x": np.arange(8.0), "stage": STAGES * 2})
    assert ordered_columns("stage") == ("stage",)
    for given, message in [
        ({"stage": STAGES[1:]}, "lacks 'none'"),
        ({"stage": "none"}, "a list of its levels"),
        (["grade"], "'grade'"),
    ]:
        with pytest.raises(ValueError, match=message):
            auto(ordered=given).fit(table)


def test_a_column_of_many_levels_keeps_its_effects():
    generator = np.random.default_rng(0)
    town = generator.integers(60, size=3000)
    whole = pd.DataFrame({"town": town, "y": generator.normal(size=60)[town] + generator.normal(0, 0.7, 3000)})
    table = holed(whole, ["town", "y"], 0.25)
    imputer = auto(categorical=["town"]).fit(table)
    explained = [
        each.groupby("town")["y"].transform("mean").std() for each in (whole, *imputer.sample_imputations(table, 3))
    ]
    assert np.mean(explained[1:]) == pytest.approx(explained[0], rel=0.05)
    assert 0.9 < imputer.errors_["town"] < 1.05


def test_memory_does_not_grow_with_rows_times_levels():
    generator, peaks = np.random.default_rng(0), []
    for n_levels in (20, 200):
        rows = np.column_stack([generator.normal(size=40_000), generator.integers(n_levels, size=(40_000, 4))])
        rows[generator.random(rows.shape) < 0.01] = np.nan
        model = dm.GaussianMixture(categorical=[1, 2, 3, 4], method="exact").fit(rows[:4000])
        model.impute(rows[:100])
        tracemalloc.start()
        model.impute(rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_the_logits_are_scikit_learns():
    generator = np.random.default_rng(0)
    features, weights = generator.normal(size=(800, 3)) + 2, generator.exponential(size=800)
    levels = (features @ generator.normal(size=(3, 4)) * 0.5 + generator.gumbel(size=(800, 4))).argmax(axis=1)
    scores = (np.linalg.svd(np.eye(4) - 0.25).U[:, :3],)
    padded = np.hstack([features, scores[0][levels]])
    found = Logits.fitted(padded, np.full(6, 0.2), levels[:, None].astype(np.uint8), weights, scores)
    expected = LogisticRegression(C=0.04, tol=1e-10).fit(features, levels, weights).predict_proba(features)
    np.testing.assert_allclose(found.probabilities(padded, scores, 0), expected, atol=0.003)


def test_a_cluster_weighted_density_is_that_of_the_levels_times_that_of_the_regressions():
    generator, truth = np.random.default_rng(0), make_mixture(2, 5)
    scores = generator.normal(size=(2, 1)), generator.normal(size=(3, 2))
    view = View(Scales.of([Scale()] * 2), {2: ("a", "b"), 3: (1, 2, 3)}, scores)
    table = np.hstack([generator.dirichlet(np.ones(size), 2) for size in (2, 3)])
    free = Parameters(truth.weights, truth.means, truth.covariances, {TABLE: table})
    mixture = Predictor(view, view.categorical(free).constrain(free)).mixture
    for codes in itertools.product(range(2), range(3)):
        numbers, own = generator.normal(size=2), np.append(scores[0][codes[0]], scores[1][codes[1]])
        parts = []
        for weight, mean, covariance, chances in zip(truth.weights, truth.means, truth.covariances, table, strict=True):
            slopes = covariance[:2, 2:] @ np.linalg.inv(covariance[2:, 2:])
            law = stats.multivariate_normal(
                mean[:2] + slopes @ (own - mean[2:]), covariance[:2, :2] - slopes @ covariance[2:, :2]
            )
            parts.append(np.log(weight * chances[codes[0]] * chances[2 + codes[1]]) + law.logpdf(numbers))
        seen = view.of(numbers[None], Marks(np.array([codes], np.uint8)))
        assert describe_rows(seen.cells, mixture, marks=seen.marks).log_density == pytest.approx(
            special.logsumexp(parts)
        )


@pytest.mark.parametrize("categorical", ["auto", ["bus"]])
def test_a_tick_box_has_two_levels_and_no_holes(categorical, tmp_path):
    whole = mixed(400)
    table = holed(whole[["a"]].assign(y=whole["a"] + 5 * whole["sex"]), ["y"]).assign(
        bus=np.where(whole["sex"], "Bus", None)
    )
    with pytest.warns(dm.DataWarning, match="'bus' holds 'Bus' or nothing"):
        auto(categorical=categorical).fit(table).save(tmp_path / "imputer.json")
    table.to_csv(tmp_path / "rows.csv", index=False)
    run_cli("impute", tmp_path / "imputer.json", tmp_path / "rows.csv", "-o", tmp_path / "filled.csv")
    for filled in (dm.load(tmp_path / "imputer.json").impute(table), pd.read_csv(tmp_path / "filled.csv")):
        assert filled["bus"].isna().equals(table["bus"].isna())
        assert (filled["y"] - whole["a"] - 5 * whole["sex"]).abs().max() < 1  # without the box it is 2.5


def test_levels_that_no_such_row_has_do_not_move_its_numbers():
    generator = np.random.default_rng(0)
    age = np.append(generator.uniform(0, 2, 250), generator.uniform(2, 20, 500))
    height = 50 + 30 * np.sqrt(age) + generator.normal(0, 2, 750)
    whole = pd.DataFrame(
        {"age": age, "height": height, "weight": (height / 100) ** 2.3 * generator.normal(16, 1.5, 750)}
    )
    for name in ("stage", "hair"):
        whole[name] = np.where(age > 8, np.digitize(age + generator.normal(0, 1.2, 750), [11, 13, 14, 16]), np.nan)
    table = holed(whole, ["height"], 0.1)
    with pytest.warns(dm.DataWarning, match="extrapolation"):
        copies = auto(categorical=["stage", "hair"]).fit(table).sample_imputations(table, 10)
    assert np.std([(copy["height"] - height)[table["height"].isna() & (age < 2)] for copy in copies]) < 5
    assert abs(np.mean([(copy["height"] - height)[table["height"].isna() & (age < 2)] for copy in copies])) < 2
