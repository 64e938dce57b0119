"""Whether `report` finds known groups at its default settings, with 15% of the cells hidden, beside mclust.

    python benchmarks/known_groups.py [tuned_on] [held_out]

mclust gets the complete rows, and the rows as scikit-learn's `IterativeImputer` fills them. "Plain" is the best model
of `select_model`, and then that merged. The last two columns are the best by BIC of the 14 models that know the labels,
on the rows that they were fitted to, without holes and with them. Needs the extra `benchmarks`, and R with mclust.
"""

import tempfile
from collections.abc import Callable

import numpy as np
import pandas as pd
from click.testing import CliRunner
from common import run_parts
from labelled_tables import HELD_OUT, TUNED_ON, Labelled
from r_tools import mclust_labels
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.cli import main

SEEDS = range(2)  # of the holes and of the fits
_COLUMNS = ["report", "plain", "merged", "mclust", "filled", "labels", "holes"]


def reported(rows: pd.DataFrame, seed: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(data := f"{folder}/rows.csv", index=False)
        words = ["report", data, "-o", f"{folder}/page.html", "--save", model := f"{folder}/model.json"]
        if (result := CliRunner().invoke(main, [*words, "--refits", "0", "--seed", str(seed)])).exit_code:
            raise RuntimeError(result.output)
        return dm.load(model).predict(rows)


def informed(rows: pd.DataFrame, groups: np.ndarray) -> np.ndarray:
    size = groups.max() + 1
    return dm.select_model(rows, size, labels=groups, method="exact", random_state=0).best.predict(rows)


def agreements(complete: pd.DataFrame, groups: np.ndarray) -> pd.Series:
    found = [{"mclust": mclust_labels(complete), "labels": informed(complete, groups)}]
    for seed in SEEDS:
        rows = complete.mask(np.random.default_rng(seed).random(complete.shape) < 0.15)
        best, filled = dm.select_model(rows, random_state=seed).best, IterativeImputer().fit_transform(rows)
        own = {"report": reported(rows, seed), "plain": best.predict(rows), "merged": best.merge(rows).predict(rows)}
        found.append(own | {"filled": mclust_labels(pd.DataFrame(filled)), "holes": informed(rows, groups)})
    scores = pd.DataFrame({name: adjusted_rand_score(groups, own) for name, own in each.items()} for each in found)
    return scores.mean()[_COLUMNS]


def compare(tables: dict[str, Callable[[], Labelled]]) -> None:
    print("\n" + " " * 9, *(f"{name:>7}" for name in _COLUMNS))
    found = []
    for name, read in tables.items():
        found.append(agreements(*read()))
        print(f"{name:<9}", *(f"{each:7.2f}" for each in found[-1]), flush=True)
    print("mean     ", *(f"{each:7.2f}" for each in np.mean(found, axis=0)))


def tuned_on() -> None:
    compare(TUNED_ON)


def held_out() -> None:
    compare(HELD_OUT)


if __name__ == "__main__":
    run_parts(tuned_on, held_out)
