"""What a fit says about itself."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import distmmcem as dm
from tests.helpers import fit, make_data, run_cli

CLEAN = pd.DataFrame(make_data(500, 3, 2, missing=0.1, separation=4)[0], columns=["a", "b", "c"])
GENERATOR = np.random.default_rng(0)


def said(frame, n_components=2, **options):
    """The notes, and those that were warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = dm.GaussianMixture(n_components, method="exact", random_state=0, **options).fit(frame)
    assert all(each.filename == __file__ for each in caught)
    return " ".join(model.notes_), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_table_gets_none(seed):
    generator = np.random.default_rng(seed)
    sizes = [(300, 300), (900, 100), (950, 50), (60, 40, 30), (3000, 300, 30), (40, 40)][seed]
    X = np.vstack([generator.normal(7 * g, 1 + g / 2, (size, 3)) for g, size in enumerate(sizes)]).round(2)
    X[generator.random(X.shape) < 0.15] = np.nan
    assert fit(X, len(sizes)).notes_ == []
    assert dm.select_model(X, range(1, 6), ["VII", "EEE", "VVV"], random_state=0).best.notes_ == []


@pytest.mark.parametrize(
    ("frame", "words", "warns"),
    [
        (CLEAN.assign(n=np.arange(500)), "'n' looks like a row id.*exclude=", True),
        (CLEAN.assign(b=CLEAN["b"].fillna(-999)), "'b' holds -999.*missing_values=-999", True),
        (
            CLEAN.assign(c=CLEAN["c"].mask(CLEAN.index.isin([7, 301]), 480.0)),
            "'c' has gross outliers in row 7, 301",
            True,
        ),
        (CLEAN.assign(d=GENERATOR.lognormal(0, 0.9, 500)), "'d' is strongly skewed.*logarithm", False),
        (CLEAN.assign(d=-(GENERATOR.exponential(1, 500) ** 1.2)), "'d' is strongly skewed", False),
        (CLEAN.assign(b=CLEAN["b"].fillna(pd.Series(np.tile([-999, -998], 250)))), "'b' holds -999", True),
        (CLEAN.assign(d=CLEAN.sum(axis=1, skipna=False)).round(2), "'d' is a linear function of 'a', 'b', 'c'", False),
        (CLEAN.assign(d=3 * CLEAN["a"] + 1), "'d' is an exact linear function of 'a'", True),
    ],
)
def test_a_column_is_named_with_its_remedy(frame, words, warns):
    notes, warned = said(frame)
    assert pd.Series([notes, warned]).str.contains(words).tolist() == [True, warns]


@pytest.mark.parametrize("groups", [[(350, 0, 1), (150, 4, 3)], [(400, 0, 1), (100, 5, 2)], [(190, 0, 1), (10, 15, 1)]])
def test_a_wide_or_small_group_is_neither_skew_nor_outliers(groups):
    for generator in np.random.default_rng(0).spawn(5):
        values = np.concatenate([generator.normal(mean, deviation, size) for size, mean, deviation in groups])
        assert said(values[:, None])[0] == ""


def test_an_outlier_outside_the_sample_is_found(monkeypatch, small_blocks):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (100, 100))
    X = make_data(5000, 2, 1)[0]
    X[4321, 1] = -500
    assert "Column 1 has gross outliers in row 4321 " in said(da.from_array(X, 700), 1)[1]
    assert "outliers" not in said(X, 1, noise=True)[0]


def test_a_column_that_one_group_never_has():
    X = GENERATOR.normal(size=(400, 2)) + np.repeat([[0], [12]], 200, axis=0)
    X[:200, 1] = np.nan
    assert (
        "hardly observe a column: 'stage' in component 0 (0 of 200 rows)"
        in said(pd.DataFrame(X, columns=["age", "stage"]))[1]
    )


def test_a_categorical_column_that_one_group_never_has():
    ages = np.random.default_rng(1).normal(np.repeat([0, 12], 200))
    frame = pd.DataFrame({"stage": [None] * 200 + ["early", "late"] * 100, "age": ages})
    assert "hardly observe a column: 'stage' in component 0 (0 of 200 rows)" in said(frame, categorical="auto")[1]


def test_a_rival_maximum():
    corners = np.repeat([[0, 0], [0, 9], [9, 0], [9, 9]], 100, axis=0) + GENERATOR.normal(size=(400, 2))
    assert "A rival maximum" in said(corners)[0]
    assert said(corners, 4)[0] == ""


def test_a_criterion_that_is_still_falling():
    with pytest.warns(dm.SelectionWarning):
        best = dm.select_model(make_data(separation=6)[0], [1, 2], "VVV", random_state=0).best
    assert "BIC is still falling" in best.notes_[-1]


def test_they_reach_the_summary_the_command_the_file_and_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CLEAN.assign(**{"<i>n": np.arange(500)}).to_csv("data.csv", index=False)
    result = run_cli("fit", "data.csv", "-g2", "--seed=0", "-o", "model.json")
    assert result.stderr.count("looks like a row id") == 1
    assert "Notes\n- Column '<i>n' looks like a row id" in result.stdout
    assert "--exclude" in result.stdout
    model = dm.load("model.json")
    assert model.summary()["notes"] == model.notes_ != []
    run_cli("report", "model.json", "data.csv", "-o", "report.html")
    assert "Column &#39;&lt;i&gt;n&#39; looks like a row id" in (tmp_path / "report.html").read_text()
    assert "Notes" not in run_cli("fit", "data.csv", "-g2", "--seed=0", "--exclude=<i>n").stdout
