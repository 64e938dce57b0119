"""Missingness, labels, the prior, noise and the bootstrap on the command line."""

import json

import click
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distmmcem as dm
from distmmcem.cli import main
from distmmcem.cli.wording import for_terminal
from tests.helpers import assert_same_fit, fit, make_mixture, run_cli
from tests.options.common import informative, partly, with_outliers

pytestmark = pytest.mark.usefixtures("brief_searches")

X, CLASSES = informative(make_mixture(3, 3, separation=4), [[0.05], [0.2], [0.4]], 380)
X, CLASSES = with_outliers(X, 0.05, 30).round(4), np.append(CLASSES, [-1] * 20)
LABELS = partly(CLASSES, 0.3)
NAMES = np.array(["=x", "b <i>", "c", ""])
FRAME = pd.DataFrame(X, columns=["u", "v", "w"])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_option_reaches_the_model_the_predictions_and_the_report(tmp_path):
    FRAME.assign(kind=NAMES[LABELS], id=range(len(X))).to_csv("data.csv", index=False)
    flags = ["--labels=kind", "--missingness=mnarzj", "--prior", "--noise", "--equal-weights", "--bootstrap=5"]
    result = run_cli("fit", "data.csv", "-g3", "--columns=u,v,w", *flags, "--seed=0", "-o", "model.json", "--json")
    expected = fit(X, labels=LABELS, missingness="mnarzj", prior=True, noise=True, equal_weights=True)
    assert_same_fit(dm.load("model.json"), expected)
    summary = json.loads(result.stdout)
    assert summary["classes"] == ["=x", "b <i>", "c"]
    errors = expected.bootstrap(X, 5, labels=LABELS).standard_errors["means"]
    np.testing.assert_allclose(summary["bootstrap"]["standard_errors"]["means"], errors, rtol=1e-6)

    run_cli("predict", "model.json", "data.csv", "-o", "out.csv")
    written = pd.read_csv("out.csv")
    assert written["label"].tolist() == np.array(["'=x", "b <i>", "c", "noise"])[expected.predict(X)].tolist()
    np.testing.assert_allclose(written["posterior_noise"], expected.predict_proba(X)[:, -1], atol=1e-9)
    run_cli("report", "model.json", "data.csv", "-o", "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("missing rate of u", "standard errors", "Uniform noise", "1 is b &lt;i&gt;"))


@pytest.mark.parametrize("form", ["csv", "floats", "parquet", "variable", "column"])
def test_numbers_are_the_components_themselves(form):
    labels = np.array([2, -1, 0, -1])[LABELS]
    blanks, source = np.where(labels < 0, np.nan, labels), f"data.{form}"
    if form in ("csv", "floats"):
        FRAME.assign(g=labels if form == "csv" else blanks).to_csv(source := "data.csv", index=False, na_rep="NA")
    elif form == "parquet":
        FRAME.assign(g=pd.array(blanks, "Int8")).to_parquet(source)
    else:
        both = xr.DataArray(np.column_stack([X, blanks]), {"column": [*FRAME, "g"]}, ("row", "column"))
        stored = {"data": both} if form == "column" else {"data": both[:, :3], "g": ("row", labels)}
        xr.Dataset(stored).to_zarr(source := "data.zarr", zarr_format=2)
    run_cli("fit", source, "-g3", "--labels=g", "--noise", "--seed=0", "-o", "model.json")
    model = dm.load("model.json")
    assert_same_fit(model, fit(X, labels=labels, noise=True))
    run_cli("predict", "model.json", source, "-o", "out.zarr")
    written = xr.open_zarr("out.zarr")
    np.testing.assert_array_equal(written["label"], model.predict(X))
    assert written["component"].values.tolist() == [0, 1, 2, -1]


def test_select_compares_kinds_of_missingness():
    FRAME.to_csv("data.csv", index=False)
    options = ["-g3", "--covariance=VVV", "--noise", "--missingness=ignorable,mnarz", "--seed=0", "--json"]
    summary = json.loads(run_cli("select", "data.csv", *options, "-o", "model.json").stdout)
    assert [row["missingness"] for row in summary["table"]] == ["mnarz", "ignorable"]
    run_cli("report", "model.json", "data.csv", "-o", "report.html")


@pytest.mark.parametrize(("classes", "sizes"), [(NAMES, "1"), (NAMES, "1-2"), (np.array([7, -1, 3]), "1")])
def test_classify_then_predict(classes, sizes):
    rows, y = FRAME[:380], classes[CLASSES[:380]]
    rows.assign(kind=y).to_csv("train.csv", index=False)
    rows.to_parquet("new.parquet")
    options = ["--labels=kind", "-g", sizes, "--covariance=EEE,VVV", "--seed=0", "-o", "model.json"]
    assert "Classifier of 3 classes" in run_cli("classify", "train.csv", *options).stdout
    expected = dm.load("model.json")
    assert expected.score(rows, y) > 0.9
    assert len(expected.mixtures_) == (1 if sizes == "1" else 3)
    for name, read in (("out.parquet", pd.read_parquet), ("out.zarr", xr.open_zarr)):
        run_cli("predict", "model.json", "new.parquet", "-o", name)
        assert np.asarray(read(name)["label"]).tolist() == expected.predict(rows).tolist()
    run_cli("impute", "model.json", "new.parquet", "-o", "filled.csv")
    assert pd.read_csv("filled.csv").notna().all(axis=None)
    result = run_cli("report", "model.json", "new.parquet", "-o", "report.html", status=int(sizes != "1"))
    assert ("a mixture for each class" in result.stderr) == (sizes != "1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "-g3", "--labels=sort"], "no column 'sort' of labels. Choose from: 'u', 'v', 'w', 'kind'"),
        (["fit", "-g2", "--labels=kind"], "names 3 classes, which needs --components 3 or more"),
        (["select", "-g1-2", "--labels=kind"], "needs --components 3 or more, not 2"),
        (["fit", "-g3", "--missingness=mnar"], "Unknown missingness"),
        (["classify", "-g1-2", "--labels=kind"], "unlabeled, which does not combine"),
    ],
)
def test_mistakes(arguments, message):
    FRAME.assign(kind=NAMES[LABELS]).to_csv("data.csv", index=False)
    assert message in run_cli(*arguments, "data.csv", status=1).stderr


def test_a_bootstrap_that_is_refused_does_not_cost_the_fit():
    FRAME.assign(copy=FRAME["u"]).to_csv("data.csv", index=False)
    result = run_cli("fit", "data.csv", "-g1", "--resolution=none", "--bootstrap=5", "-o", "model.json", status=1)
    assert "Fit again with --prior" in result.stderr
    assert dm.load("model.json").degenerate_


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("fit", "Give more, use --memory 'stream', or raise --tol. Set --columns or --variable. If so, set --prior."),
        ("predict", "Give more."),
        ("inspect", "Give more. Set --columns or --variable."),
    ],
)
def test_a_message_advises_only_flags_that_the_command_has(command, advice):
    text = "'--x' fails. Give more, use memory='stream', or raise tol=. Set columns= or variable=. If so, set prior=."
    with click.Context(main) as context:
        context.invoked_subcommand = command
        assert for_terminal(text) == f"'--x' fails. {advice}"


def test_every_command_that_fits_all_rows_takes_memory():
    for name in ("fit", "select", "classify", "report", "impute"):
        assert "--memory " in run_cli(name, "--help").stdout
