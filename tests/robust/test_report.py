"""The models that `report` takes unasked."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from tests.factors.common import MADE_UP
from tests.helpers import fit, run_cli
from tests.robust.test_cells import CLEAN, LABELS, ROWS

pytestmark = pytest.mark.usefixtures("brief_searches")


def reported(rows, folder, *flags):
    pd.DataFrame(rows).add_prefix("x").to_csv(data := folder / "rows.csv", index=False)
    words = "-o", folder / "page.html", "--save", folder / "model.json", "--refits", 0, "-g", "2-4", "--seed", 0
    said = run_cli("report", data, *words, "--overwrite", *flags).stderr
    return dm.load(folder / "model.json").predict(pd.read_csv(data)), said


def test_bad_cells_get_t_noise_and_clean_ones_do_not(tmp_path):
    labels, said = reported(ROWS, tmp_path)
    assert "t noise" in said
    assert adjusted_rand_score(LABELS, labels) > 0.9
    assert "t noise" not in reported(CLEAN, tmp_path)[1]


def test_few_rows_get_t_components_unless_the_user_chooses(tmp_path):
    rows, cultivars = load_wine(return_X_y=True)
    labels, said = reported(rows, tmp_path)
    assert "Student t" in said
    assert adjusted_rand_score(cultivars, labels) > 0.8
    assert "Student t" not in reported(rows, tmp_path, "--factors", "auto")[1]
    assert "Student t" not in reported(rows[:, :8], tmp_path)[1]


def test_a_note_says_when_the_rows_are_too_few_for_outlier_tests():
    notes = [fit(MADE_UP["spectra"](n_rows, 600)[0], 1, n_factors=4).notes_ for n_rows in (60, 400)]
    assert [any("only roughly" in note for note in own) for own in notes] == [True, False]


def test_on_factors_the_advice_for_gross_outliers_can_be_followed():
    rows = np.where(np.arange(CLEAN.size).reshape(CLEAN.shape) == 0, 1e9, CLEAN)
    with pytest.warns(dm.DataWarning) as caught:
        fit(rows, n_factors=3)
    assert any(str(each.message).endswith("or set robust='cells'.") for each in caught)
