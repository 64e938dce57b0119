import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distmmcem as dm
from tests.helpers import fit, run_cli

GENERATOR = np.random.default_rng(0)
GROUPS = np.arange(900) % 3 == 0
FRAME = pd.DataFrame(np.exp(0.6 * GENERATOR.normal(size=(900, 2))), columns=["<i>size", "$age$"])
FRAME["<i>size"] += 15 * GROUPS
FRAME.iloc[::6, 1] = np.nan
WHOLE = FRAME.assign(y=GROUPS + GENERATOR.normal(size=900), w=1 + np.arange(900) % 2)


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WHOLE.to_parquet("data.parquet")
    (fitted := fit(FRAME, 4, method="exact")).save("model.json")
    return fitted


def table_of(*arguments):
    return pd.DataFrame(json.loads(run_cli(*arguments, "--json").stdout))


def test_the_commands_give_what_the_methods_give(model):
    assert "4 components in 2 clusters" in run_cli("merge", "model.json", "data.parquet", "-o", "merged.json").stdout
    merged, given = model.merge(FRAME), ["merged.json", "data.parquet"]
    assert (
        json.loads(run_cli("merge", *given, "--clusters=3", "--json").stdout)["groups"] == model.merge(FRAME, 3).groups
    )
    for found, expected in [
        (table_of("profile", *given, "--weights=w"), merged.profile(FRAME, sample_weight=WHOLE["w"])),
        (table_of("outcomes", *given, "--of=y"), merged.outcomes(FRAME, WHOLE["y"])),
        (table_of("stability", *given, "--replicates=2"), merged.stability(FRAME, 2).reset_index()),
        (
            table_of("test", "data.parquet", "--exclude=y,w", "-g1", "--replicates=3", "--seed=0"),
            dm.likelihood_ratio_test(FRAME, 1, n_replicates=3, random_state=0),
        ),
    ]:
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    run_cli("predict", *given, "-o", "labels.csv")
    assert pd.read_csv("labels.csv")["label"].tolist() == GROUPS.astype(int).tolist()
    run_cli("impute", *given, "-o", "filled.csv")
    np.testing.assert_allclose(pd.read_csv("filled.csv")[list(FRAME)], model.impute(FRAME))
    assert "only 4 component" in run_cli("merge", *given, "--clusters=5", status=2).stderr


def test_a_report_with_no_model_leads_with_the_findings():
    flags = ["--exclude=y,w", "-g1-5", "--refits=2", "--seed=0", "--save=chosen.json"]
    run_cli("report", "data.parquet", "-o", "report.html", *flags)
    page = Path("report.html").read_text()
    high = FRAME["<i>size"][GROUPS].mean(), FRAME["<i>size"].mean()
    parts = ["The 900 rows fall into 2 clusters", "Cluster 1: 33%, 300 rows", "High in &lt;i&gt;size ("]
    parts += ["What marks", "Model selection", "Missing values", "A map", "The model"]
    assert (places := [page.index(part) for part in parts]) == sorted(places)
    assert page.count("Firm under resampling") == 2
    written = re.search(r"High in &lt;i&gt;size \(([\d.]+) against ([\d.]+) overall", page).groups()
    assert list(map(float, written)) == pytest.approx(high, abs=0.5)
    assert not re.search("<i>|<script|href=|https?://", page)
    assert dm.load("chosen.json").n_clusters == 2


@pytest.mark.parametrize(
    ("columns", "size", "text"), [(1, 1, "form one cluster"), (1, 3, "merge would"), (2, 1, "A map")]
)
def test_reports_of_one_column_and_of_one_component(columns, size, text):
    fit(FRAME.iloc[:, :columns], size).save("model.json")
    run_cli("report", "model.json", "data.parquet", "-o", "report.html")
    assert text in Path("report.html").read_text()


def test_a_column_with_a_handful_of_values_marks_no_cluster():
    rare = np.full(len(FRAME), np.nan)
    rare[np.flatnonzero(GROUPS)[:3]], rare[np.flatnonzero(GROUPS == 0)[:3]] = [99, 100, 101], [0, 1, 2]
    (table := FRAME.assign(rare=rare)).to_parquet("rare.parquet")
    model = fit(table, 2, covariance_type="EEI", method="exact")
    assert model.profile(table)["column"][0] == "rare"
    model.save("model.json")
    run_cli("report", "model.json", "rare.parquet", "-o", "report.html")
    assert "rare (" not in Path("report.html").read_text()


def cards_of(model, table):
    """Of a report, and the page."""
    table.to_parquet("own.parquet")
    model.save("model.json")
    run_cli("report", "model.json", "own.parquet", "-o", "report.html")
    page = Path("report.html").read_text()
    return re.findall("<div class='card' .*?</div>", page), page


def test_a_cluster_is_not_marked_by_a_column_that_it_lacks():
    generator, groups = np.random.default_rng(1), np.arange(900) % 3
    table = pd.DataFrame({"age": generator.normal(12 * (groups > 0)), "sex": np.where(groups > 0, "f", "m")})
    table["stage"] = np.where(groups > 0, "late", "early")
    model = fit(table, 2, method="exact", categorical="auto")
    (young, old), page = cards_of(model, table.assign(stage=table["stage"].where(groups > 0)))
    assert "Low in age (" in young
    assert "More often sex = m (100% against 33% overall)" in young
    assert "stage" not in young + old  # the old have nobody to be compared with
    assert "Less often sex = m (0% against 33% overall)" in old
    assert "A hollow dot rests on the model" in page


def test_a_cluster_below_a_limit_is_marked_as_low():
    generator = np.random.default_rng(1)
    table = pd.DataFrame({"age": generator.normal(12 * ~GROUPS), "lead": generator.normal(8 * ~GROUPS).clip(2.5)})
    with pytest.warns(dm.DataWarning, match="almost wholly past a limit"):
        model = fit(table, 2, method="exact", covariance_type="EEI", censored={"lead": (2.5, None)})
    (young, _), page = cards_of(model, table)
    assert re.search(r"Low in .*lead \(", young)
    assert "No cell is missing. These are the shares past a limit" in page
    assert "Which go missing together" not in page
