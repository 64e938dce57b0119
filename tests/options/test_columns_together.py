"""Categories, scales and limits in one table, through everything that takes a table."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.cli import main
from tests.helpers import run_cli

OPTIONS = {"categorical": "auto", "scales": {"lead": "log"}, "censored": {"lead": (0.6, None)}, "random_state": 0}


def laboratory(n_rows=500, seed=0):
    """What was recorded, the truth, and the groups."""
    generator = np.random.default_rng(seed)
    ill = generator.random(n_rows) < 0.4
    common = generator.normal(size=n_rows)
    truth = pd.DataFrame(
        {
            "ward": np.where(generator.random(n_rows) < 0.1 + 0.8 * ill, "north", "south"),
            "lead": np.exp(2 * ill + 0.6 * common + generator.normal(0, 0.4, n_rows)),
            "zinc": 10 - 3 * ill + common + generator.normal(0, 0.5, n_rows),
            "smoker": pd.array(generator.random(n_rows) < 0.2 + 0.5 * ill, "boolean"),
            "age": generator.normal(40 + 15 * ill, 6),
        }
    )
    recorded = truth.assign(
        lead=truth["lead"].clip(lower=0.6), zinc=truth["zinc"].map(lambda x: ">11" if x > 11 else repr(x))
    )
    return recorded.mask(generator.random(truth.shape) < 0.12), truth, ill


@pytest.fixture(scope="module")
def fitted():
    frame, _, ill = laboratory()
    model = dm.GaussianMixture(2, **OPTIONS).fit(frame)
    assert adjusted_rand_score(ill, model.predict(frame)) > 0.9
    return model, frame


@pytest.mark.parametrize("memory", ["resident", "disk", "stream"])
@pytest.mark.filterwarnings("ignore:This model takes column")
def test_one_seed_gives_one_fit_on_a_cluster(fitted, client, small_blocks, memory):
    model, frame = fitted
    lazy = dd.from_pandas(frame, npartitions=3)
    again = clone(model).set_params(memory=memory).fit(lazy)
    assert again.log_likelihood_ == pytest.approx(model.log_likelihood_, rel=1e-10)
    ours, theirs = model.sample_imputations(frame, 1)[0], again.sample_imputations(lazy, 1)[0].compute()
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)


def test_files_pickles_and_checkpoints_hold_all_three(fitted, tmp_path):
    model, frame = fitted
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    saving = clone(model).set_params(checkpoint=tmp_path / "state.json")
    saving.fit(frame)
    loaded = dm.load(tmp_path / "model.json")
    for other in (loaded, pickle.loads(pickle.dumps(model)), clone(loaded).fit(frame), saving.fit(frame)):
        pd.testing.assert_frame_equal(other.impute(frame, bounds="observed"), model.impute(frame, bounds="observed"))
        pd.testing.assert_frame_equal(other.category_probabilities_["smoker"], model.category_probabilities_["smoker"])
        assert (other.bic_, other.scales_) == (model.bic_, model.scales_)
    with pytest.raises(ValueError, match="belongs to another fit: the data"):
        saving.fit(frame.assign(ward=frame["ward"].to_numpy()[::-1]))


@pytest.mark.filterwarnings("ignore:This model takes column")
def test_the_bootstrap_and_the_findings(fitted):
    model, frame = clone(fitted[0]).fit(fitted[1]), fitted[1]
    errors = model.bootstrap(frame, 100).standard_errors["category_probabilities"]
    north, counts = model.category_probabilities_["ward"]["north"], model.weights_ * frame["ward"].count()
    np.testing.assert_allclose(errors[:, 0], np.sqrt(north * (1 - north) / counts), rtol=0.3)
    assert not model.sample_imputations(frame, 2)[1].isna().any(axis=None)
    assert model.stability(frame, 2).min() > 0.9
    assert model.merge(frame).n_clusters == 2
    np.testing.assert_allclose(model.outcomes(frame, laboratory()[2])["mean"], [0, 1], atol=0.03)
    with pytest.raises(ValueError, match="categorical or censored"):
        dm.likelihood_ratio_test(frame[["zinc", "age"]], 1)


@pytest.mark.parametrize(
    "options",
    [
        {"missingness": "mnarzj"},
        {"prior": True},
        {"equal_weights": True},
        {"method": "mmcem1"},
        {"init": "complete_cases"},
    ],
    ids=str,
)
def test_with_the_other_options(fitted, options):
    model, frame = fitted
    other = clone(model).set_params(**options).fit(frame, sample_weight=1 + frame.index % 2)
    assert adjusted_rand_score(model.predict(frame), other.predict(frame)) > 0.95


@pytest.mark.parametrize("n_components", [1, [1, 2]])
def test_the_classifier(n_components, tmp_path):
    (frame, _, ill), (new, _, new_ill) = laboratory(), laboratory(seed=1)
    options = OPTIONS | {"scales": "auto", "covariance_type": ["EEE", "VVV"]}
    classifier = dm.GaussianMixtureClassifier(n_components, **options).fit(frame, ill)
    assert classifier.score(new, new_ill) > 0.97
    assert [each.scales_ for each in classifier.mixtures_] == [{"lead": "log"}] * len(classifier.mixtures_)
    classifier.save(tmp_path / "classifier.json")
    np.testing.assert_array_equal(
        dm.load(tmp_path / "classifier.json").predict_proba(new), classifier.predict_proba(new)
    )


@pytest.mark.parametrize("n_components", ["auto", 2])
@pytest.mark.filterwarnings("ignore:This model takes column")
def test_the_imputer(n_components, tmp_path):
    frame, truth, _ = laboratory()
    frame = frame.assign(site=np.where(frame.index % 9, "A", None), year=2020)
    imputer = dm.GaussianMixtureImputer(n_components, **OPTIONS | {"categorical": ["ward", "smoker", "site"]}).fit(
        frame
    )
    below, above, holes = frame["lead"] == 0.6, frame["zinc"] == ">11", frame["ward"].isna()
    means, copies = imputer.impute(frame), imputer.sample_imputations(frame, 10)
    for values in (means["lead"], sum(copy["lead"] for copy in copies) / len(copies)):
        assert abs((values - truth["lead"])[below].mean()) < 0.06
    for filled in (means, *copies[:2]):
        assert not filled.isna().any(axis=None)
        assert filled["lead"][below].between(0, 0.6, "neither").all()
        assert (filled["zinc"][above] > 11).all()
        assert (filled["ward"] == truth["ward"])[holes].mean() > 0.7
    assert imputer.transform(frame).shape == frame.shape
    if n_components == "auto":
        assert 0.55 < imputer.errors_["ward"] < 0.75  # the best possible is sqrt(0.18 / 0.49)
        imputer.save(tmp_path / "imputer.json")
        for other in (dm.load(tmp_path / "imputer.json"), pickle.loads(pickle.dumps(imputer))):
            pd.testing.assert_frame_equal(other.impute(frame), imputer.impute(frame))
            assert other.categorical == imputer.categorical


def test_the_automatic_imputer_on_categories_alone():
    generator = np.random.default_rng(0)
    truth = pd.DataFrame(
        np.array(list("abc"))[generator.integers(3, size=(400, 1)).repeat(4, axis=1)], columns=list("wxyz")
    )
    frame = truth.mask(generator.random(truth.shape) < 0.2)
    imputer = dm.GaussianMixtureImputer("auto", categorical="auto", random_state=0).fit(frame)
    assert (imputer.impute(frame) == truth).mean(axis=None) > 0.99
    assert (imputer.sample_imputations(frame, 1)[0] == truth).mean(axis=None) > 0.98


def test_the_commands(fitted, tmp_path, monkeypatch):
    model, frame = fitted
    monkeypatch.chdir(tmp_path)
    frame.to_csv("lab.csv", index=False)
    flags = "--categorical auto --scales lead=log --censored lead=0.6:,zinc=: --seed 0"

    def run(command):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    inspected = run("inspect lab.csv --categorical auto")
    assert "with the levels 'north', 'south'" in inspected
    assert "zinc has cells such as" in inspected
    assert "--categorical auto" in run("fit lab.csv -g 2")
    assert "probability of ward = north" in run(f"fit lab.csv -g 2 -o model.json {flags}")
    assert dm.load("model.json").log_likelihood_ == pytest.approx(model.log_likelihood_)
    run("predict model.json lab.csv -o labels.csv")
    np.testing.assert_array_equal(pd.read_csv("labels.csv")["label"], model.predict(frame))
    run("impute model.json lab.csv -o filled.parquet")
    filled = model.impute(frame).astype({"smoker": str})  # a text file's words stay words
    pd.testing.assert_frame_equal(pd.read_parquet("filled.parquet"), filled, check_dtype=False)
    run(f"impute lab.csv -o automatic.csv {flags}")
    assert not pd.read_csv("automatic.csv").isna().any(axis=None)
    run(f"report lab.csv -o report.html -g 1-3 --refits 1 {flags}")
    assert "fall into 2 clusters" in (page := (tmp_path / "report.html").read_text())
    assert "ward = south" in page
    assert "Missing and censored values" in page
    run("report lab.csv -o classes.html -g 1-2 --refits 1 --columns ward,smoker --categorical auto --seed 0")
    assert "Latent class model" in (tmp_path / "classes.html").read_text()


def test_a_flag_given_twice_has_the_items_of_both(tmp_path):
    path, table = tmp_path / "data.csv", laboratory()[1].assign(a=1.5, b=2.5, c=np.arange(500) % 2)
    table.to_csv(path, index=False)
    flags = {
        "--exclude": "a,b",
        "--categorical": "ward,c",
        "--scales": "lead=log,zinc=log",
        "--censored": "lead=1:,zinc=:11",
    }
    together = [f"{flag}={items}" for flag, items in flags.items()]
    apart = [f"{flag}={item}" for flag, items in flags.items() for item in items.split(",")]
    first, second = (run_cli("fit", path, "-g", 1, "--seed=0", "--json", *each).stdout for each in (together, apart))
    assert json.loads(first)["log_likelihood"] == json.loads(second)["log_likelihood"]


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_a_mask_is_not_taken_for_positions(form):
    table, mask = pd.DataFrame(np.arange(60).reshape(20, 3) % 7), form([False, False, True])
    with pytest.raises(TypeError, match="not True and False"):
        dm.GaussianMixture(1, categorical=mask).fit(table)
    with pytest.raises(TypeError, match="not True and False"):
        dm.open_table(table, categorical=mask)


def test_limits_may_name_a_column_by_its_position(fitted):
    options = OPTIONS | {"censored": {1: (0.6, None)}}
    assert dm.GaussianMixture(2, **options).fit(laboratory()[0]).log_likelihood_ == fitted[0].log_likelihood_


def test_limits_are_numbers_whether_they_are_held_as_text_or_as_categories():
    truth = laboratory()[1]
    text = truth.assign(lead=truth["lead"].round(1).astype(str).mask(truth["lead"] < 0.6, "<0.6"))
    first, second = (
        dm.GaussianMixture(1, categorical="auto", scales={"lead": "log"}, random_state=0).fit(each)
        for each in (text, text.astype({"lead": "category"}))
    )
    assert first.log_likelihood_ == second.log_likelihood_


def test_a_converted_store_keeps_the_order_of_its_columns(tmp_path):
    table = laboratory()[0]
    table.to_csv(tmp_path / "data.csv", index=False)
    run_cli("convert", tmp_path / "data.csv", tmp_path / "data.zarr", "--categorical=auto")
    assert list(table) != sorted(table)
    assert list(dm.open_table(tmp_path / "data.zarr", categorical="auto").columns) == list(table)


def test_notes_quote_a_scaled_column_as_it_was_recorded():
    lead = np.exp(np.random.default_rng(0).normal(0, 0.3, 400)).clip(max=1.4)
    lead[:8], lead[8] = 999, 1e-6
    with pytest.warns(dm.DataWarning):
        notes = dm.GaussianMixture(1, scales={"lead": "log"}).fit(pd.DataFrame({"lead": lead})).notes_
    assert any("Column 'lead' holds 999" in note for note in notes)
    assert any("Column 'lead' has gross outliers in row 8 (counted from 0): 1e-06," in note for note in notes)


def test_a_text_outcome_is_a_column_of_0_and_1_for_each_level(fitted):
    (model, table), health = fitted[:2], pd.Series(["well", "ill"] * 250)
    expected = model.outcomes(table, pd.get_dummies(health, dtype=float))
    np.testing.assert_allclose(model.outcomes(table, health)["mean"], expected["mean"])
