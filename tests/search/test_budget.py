"""One budget of work, which `effort` scales and explicit settings override."""

import inspect
import re

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import distmmcem as dm
from distmmcem.common.options import EFFORTS, OPTIONS
from distmmcem.model.sampling import sample_rows
from distmmcem.model.simulation import random_mixture
from distmmcem.report.progress import ProgressLine
from distmmcem.search import budget
from distmmcem.search.samples import Subsample
from distmmcem.search.screening import Screening
from tests.helpers import ROOT, assert_same_fit, fit, make_data, run_cli, write_zarr

SKEWED = np.exp(make_data(2000, 5, 2, missing=0.1, separation=0.5)[0] / 2)  # some move always gains


@pytest.fixture
def passes(monkeypatch):
    """The rows times the components of each E-step of the search."""
    counted, evaluate = [], Subsample._evaluate

    def counting(rows, steps):
        counted.extend(len(rows.cells) * len(step.mixture.means) for step in steps)
        return evaluate(rows, steps)

    monkeypatch.setattr(Subsample, "_evaluate", counting)
    return counted


def test_a_share_counts_towards_the_whole_and_knows_only_its_own_spending():
    whole = budget.Budget(100)
    first, second = whole.share(0.5), whole.share(0.5)
    first.spend(70)
    whole.unlimited().spend(10)
    assert (first.left, second.left, whole.left) == (0, 50, 20)


def test_the_search_costs_about_a_hundred_iterations_times_the_effort(no_least_work, passes):
    costs, levels = [], []
    for effort in EFFORTS:
        levels.append(fit(SKEWED, 8, method="exact", effort=effort).log_likelihood_)
        costs.append(sum(passes) / (8 * len(SKEWED)))
        passes.clear()
    assert costs[0] < costs[1] < 130 < costs[2] < 2100
    assert levels[2] > max(levels[:2])


def test_a_fit_says_when_the_budget_ended_its_search(no_least_work):
    assert re.search("search ended with its budget.*effort='thorough'", " ".join(fit(SKEWED, 8).notes_))


def test_a_search_that_converged_says_nothing():
    assert fit(make_data(separation=4)[0]).notes_ == []


def test_the_budget_ends_em_unless_the_user_has_set_a_stop(monkeypatch, no_least_work):
    monkeypatch.setattr(budget, "_SEARCH_ITERATIONS", 1)
    monkeypatch.setattr("distmmcem.search.finals._CREEP", 0)
    with pytest.warns(ConvergenceWarning, match="EM ended with its budget, after 12 iteration"):
        assert not dm.GaussianMixture(8, method="exact", random_state=0).fit(SKEWED).converged_
    for own in ({"tol": 1e-7}, {"max_iter": 999}):
        model = fit(SKEWED, 8, method="exact", **own)
        assert model.converged_
        assert model.n_iter_ > 12


def test_given_starts_are_all_raced_whatever_the_budget(no_least_work):
    table = dm.select_model(SKEWED, 4, "VVV", n_init=40, effort="quick", random_state=0).table
    assert table["n_starts"][0] >= 40


def test_a_search_shows_its_stages_and_how_much_it_has_spent(monkeypatch, no_least_work):
    stages = []
    monkeypatch.setattr(ProgressLine, "stage", lambda self, name: stages.append(name))
    fit(SKEWED, 8, effort="thorough", max_iter=1)
    shares = [int(found[1]) for stage in stages if (found := re.search(r"\((\d+)% of the budget spent\)", stage))]
    assert shares == sorted(shares)
    assert shares[0] < shares[-1]
    assert {"Racing", "Splitting", "Fitting"} <= {stage.split()[0] for stage in stages}


def test_the_effort_has_a_flag_and_a_place_in_the_file(tmp_path):
    store, path = write_zarr(tmp_path / "x.zarr", rows := make_data()[0]), tmp_path / "model.json"
    run_cli("fit", store, "-g", 3, "--seed=0", "--effort=quick", "-o", path)
    assert dm.load(path).effort == "quick"
    assert_same_fit(dm.load(path), fit(rows, effort="quick"))
    for command in ("select", "classify", "impute", "report", "test"):
        assert "--effort" in run_cli(command, "--help").stdout
    with pytest.raises(ValueError, match=r"effort.*'quick'"):
        fit(rows, effort="hard")


@pytest.mark.parametrize("estimator", [dm.GaussianMixture, dm.GaussianMixtureImputer, dm.GaussianMixtureClassifier])
def test_the_signatures_have_the_defaults_of_the_table_of_options(estimator):
    defaults = {name: each.default for name, each in inspect.signature(estimator).parameters.items()}
    own = {"covariance_type", "method"} if estimator is dm.GaussianMixtureClassifier else set()
    shared = defaults.keys() & OPTIONS.keys() - own
    assert {name: defaults[name] for name in shared} == {name: OPTIONS[name].default for name in shared}
    assert "effort" in shared
    assert estimator is not dm.GaussianMixture or defaults.keys() == OPTIONS.keys()


def test_the_search_and_the_engine_never_read_a_covariance():
    files = [file for part in ("search/*", "engine/*", "fitting/loop") for file in ROOT.glob(f"distmmcem/{part}.py")]
    assert [file.name for file in files if re.search(r"\.covariances\b", file.read_text())] == []


def test_a_grid_spends_nothing_on_components_that_lead_by_luck(monkeypatch):
    """On the lowest rows of this table, seven and eight components gain more than they lose on other rows."""
    truth, generator, refined = random_mixture(5, 10, 2.0, 3), np.random.default_rng([3, 1]), []
    rows = sample_rows(truth, 120_000, generator)[0]
    rows[generator.random(rows.shape) < 0.2] = np.nan
    refine = Screening._refine
    monkeypatch.setattr(Screening, "_refine", lambda self, model: refined.append(model[1]) or refine(self, model))
    assert dm.select_model(rows, range(4, 9), "VVV", method="exact", random_state=0).best.n_components == 5
    assert max(refined) <= 6
