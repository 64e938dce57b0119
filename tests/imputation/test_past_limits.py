"""What is filled in past a detection limit, where no value holds a model in check, and the type that it gets."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distmmcem as dm
from tests.helpers import run_cli

pytestmark = pytest.mark.filterwarnings("ignore::distmmcem.DataWarning")


def adults(n_rows=300):
    """Ages that thin out from 21, as a log of the years since then would have it, but end by 75."""
    generator = np.random.default_rng(0)
    age = 21 + np.floor(54 * generator.beta(0.6, 2.2, n_rows)).astype(int)
    return pd.DataFrame({"age": age, "pressure": 60 + 0.3 * age + generator.normal(0, 8, n_rows)})


def tens():
    return pd.DataFrame(np.random.default_rng(0).normal([10, 0], 1, (2000, 2)), columns=["a", "b"])


def soil(n_rows=500):
    """Most of the lead is below 0.2, and the rest has few different values."""
    generator = np.random.default_rng(0)
    logs = generator.normal(size=n_rows)
    lead = np.exp(0.8 * logs - 2.1 + generator.normal(0, 0.4, n_rows)).clip(max=1.5)
    recorded = np.where(lead < 0.2, "<0.2", lead.round(1).astype(str))
    return pd.DataFrame({"lead": recorded, "zinc": 10 + logs}), lead, lead < 0.2


@pytest.mark.parametrize(
    "model", [dm.GaussianMixtureImputer("auto"), dm.GaussianMixture(2, scales="auto")], ids=["imputer", "scales"]
)
def test_values_over_a_ceiling_are_filled_better_than_the_ceiling_would(model):
    table = adults()
    over = table["age"] >= 52
    filled = model.set_params(censored={"age": (None, 52)}, random_state=0).fit(table).impute(table)
    assert ((filled - table)["age"][over] ** 2).mean() < ((52 - table["age"][over]) ** 2).mean()


@pytest.mark.parametrize(
    "model", [dm.GaussianMixtureImputer("auto"), dm.GaussianMixture(1, scales="auto")], ids=["imputer", "scales"]
)
def test_amounts_with_few_different_values_stay_positive(model):
    table, lead, below = soil()
    assert table["lead"].nunique() < 20
    filled = model.set_params(random_state=0).fit(table).impute(table)["lead"][below]
    assert filled.min() > 0
    assert filled.mean() == pytest.approx(lead[below].mean(), rel=0.25)


def test_the_imputer_says_if_it_fills_a_positive_column_with_negative_values():
    generator = np.random.default_rng(0)
    other = generator.normal(size=600)
    table = pd.DataFrame({"frost": 4 * other + generator.normal(1, 1, 600), "height": other})
    imputer = dm.GaussianMixtureImputer("auto", censored={"frost": (0.5, None)}, random_state=0).fit(table)
    assert imputer.impute(table)["frost"].mean() == pytest.approx(table["frost"].mean(), abs=0.3)
    assert any("'frost' has only positive values" in note for note in imputer.notes_)


def test_a_bound_at_zero_gets_no_heap():
    (table, _, below), bounds = soil(), {"lead": (0, None)}
    model = dm.GaussianMixture(1, random_state=0).fit(table)
    table.loc[:99, "lead"] = None
    assert model.impute(table)["lead"][:100].min() < 0
    assert model.impute(table, bounds=bounds)["lead"][100:].min() > 0
    for filled in model.sample_imputations(table, 2, bounds=bounds):
        assert filled["lead"].min() > 0
        assert filled["lead"][100:][below[100:]].max() <= 0.2


@pytest.mark.parametrize("scale", [None, {"a": "log"}])
@pytest.mark.parametrize(
    ("cell", "low", "high"), [("<50", 1, 50), ("<9.5", 9, 9.5), ("<12", 9, 12), (">2", 2, 10.5), (">13", 13, 14)]
)
def test_between_a_limit_and_a_bound_the_mean_is_the_truncated_one(cell, low, high, scale):
    model = dm.GaussianMixture(1, scales=scale, random_state=0).fit(tens())
    family = stats.lognorm if scale else stats.norm
    mean, spread = model.means_[0, 0], np.sqrt(model.covariances_[0, 0, 0])
    law = family(spread, scale=np.exp(mean)) if scale else family(mean, spread)
    bounds = {"a": (low, None) if cell[0] == "<" else (None, high)}
    filled = model.impute(pd.DataFrame({"a": [cell, "10"], "b": np.nan}), bounds=bounds)["a"][0]
    assert filled == pytest.approx(law.expect(lb=low, ub=high, conditional=True), abs=2e-3)


def test_the_imputer_takes_limits_in_new_rows_that_are_loose_or_beyond_all_it_saw():
    new = pd.DataFrame({"a": ["<15", "<50", ">0", ">15", "<3", "10"], "b": 0.0})
    filled = dm.GaussianMixtureImputer("auto", random_state=0).fit(tens()).impute(new)["a"]
    np.testing.assert_allclose(filled, [10, 10, 10, 15.2, 2.85, 10], atol=0.12)


@pytest.mark.parametrize("model", [dm.GaussianMixtureImputer("auto"), dm.GaussianMixture(1)], ids=["imputer", "one"])
def test_draws_on_a_power_scale_make_no_heap_at_zero(model):
    rows = np.abs(np.random.default_rng(0).normal(size=(1000, 2)))
    model.set_params(scales={0: "power"}, censored={0: (0.4, None)}, random_state=0).fit(rows)
    below = rows[:, 0] < 0.4
    drawn = model.sample_imputations(rows, 1)[0][below, 0]
    assert len(np.unique(drawn)) == below.sum()
    assert drawn.mean() == pytest.approx(rows[below, 0].mean(), abs=0.04)


def test_a_long_tail_over_a_ceiling_gets_a_note_whose_remedy_works():
    rows = np.exp(np.random.default_rng(0).normal(size=(1000, 2)))
    plain, scaled = (
        dm.GaussianMixtureImputer("auto", censored={0: (None, 2)}, scales=each, random_state=0).fit(rows)
        for each in (None, "auto")
    )
    assert any("has a ceiling" in note for note in plain.notes_)
    assert not any("has a ceiling" in note for note in scaled.notes_)
    assert scaled.impute(rows)[:, 0].mean() == pytest.approx(rows[:, 0].mean(), rel=0.1)


def test_a_bound_that_the_scale_keeps_anyway_changes_nothing():
    table = soil()[0]
    model = dm.GaussianMixture(1, scales={"lead": "log"}, random_state=0).fit(table)
    pd.testing.assert_frame_equal(model.impute(table, bounds={"lead": (0, None)}), model.impute(table))


def test_the_error_of_a_censored_column_is_in_what_would_have_been_recorded():
    generator = np.random.default_rng(0)
    other = generator.normal(size=600)
    rows = np.column_stack([(3 * other + generator.normal(0, 3, 600)).clip(-1, 1), other])
    imputer = dm.GaussianMixtureImputer("auto", censored={0: (-1, 1)}, random_state=0).fit(rows)
    oracle = np.sqrt(np.mean(((3 * other).clip(-1, 1) - rows[:, 0]) ** 2)) / rows[:, 0].std()
    assert imputer.errors_.iloc[0] == pytest.approx(oracle, abs=0.08)


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize("n_components", [1, "auto"])
def test_a_dask_frame_declares_the_floats_that_it_holds(n_components, opened):
    table = adults().assign(wave=1)[["wave", "age", "pressure"]]
    imputer = dm.GaussianMixtureImputer(n_components, censored={"age": (None, 52)}, random_state=0).fit(table)
    lazy = dd.from_pandas(table, 40)
    filled = imputer.impute(dm.open_table(lazy) if opened else lazy)
    assert filled.dtypes["age"] == np.float64
    assert all(part.compute().dtypes.equals(filled.dtypes) for part in filled.partitions[:3].to_delayed())


@pytest.mark.parametrize("copies", [[], ["--copies=2"]])
def test_the_command_writes_them_as_floats_and_counts_them(copies, tmp_path):
    table, paths = adults(), (tmp_path / "in.parquet", tmp_path / "out.parquet")
    table.to_parquet(paths[0])
    said = run_cli("impute", paths[0], "--censored=age=:52", "--seed=0", "-o", paths[1], *copies).stderr
    over = (table["age"] >= 52).to_numpy()
    filled, count = pd.read_parquet(paths[1])["age"].to_numpy()[-len(table) :], over.sum() * (1 + len(copies))
    assert (filled[over] > 52).all()
    np.testing.assert_array_equal(filled[~over], table["age"][~over])
    assert f"0 of the {count} filled values lie outside the observed range, apart from {count} past a" in said
