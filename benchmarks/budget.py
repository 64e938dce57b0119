"""What a default fit costs in exact iterations of the same model, and what it finds, on tables like real stores.

    python benchmarks/budget.py [stores] [sparse] [holes]

The digits (Alpaydin and Kaynak) and wine (Forina and others) come with scikit-learn. `holes` needs R with mclust.
"""

import runpy
import time
from pathlib import Path

import numpy as np
from common import make_rows, per_iteration, run_parts, seconds
from r_tools import r_table
from sklearn.datasets import load_digits, load_wine
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.common.progress import reporting_to
from distmmcem.report.progress import ProgressLine

MADE_UP = runpy.run_path(str(Path(__file__).parent.parent / "examples/made_up.py"))
Made = tuple[np.ndarray, np.ndarray, np.ndarray]


class Stopwatch(ProgressLine):
    """Adds up the seconds between the first pass and the fits to all rows."""

    def __init__(self) -> None:
        super().__init__()
        self.searching, self._since = 0.0, None

    def stage(self, name: str) -> None:
        now = time.perf_counter()
        self.searching += now - (self._since or now)
        self._since = None if name.startswith(("Reading", "Fitting")) else now


def with_holes(rows: np.ndarray, share: float) -> np.ndarray:
    return np.where(np.random.default_rng(0).random(rows.shape) < share, np.nan, rows)


def cube() -> Made:
    holed, truth, cover = MADE_UP["cloudy_cube"]()
    return holed.values.reshape(len(holed), -1).T, truth.values.reshape(len(truth), -1).T, cover.ravel()


def digits() -> Made:
    pixels, digit = load_digits(return_X_y=True)
    return with_holes(pixels, 0.2), pixels, digit


def tame() -> Made:
    complete, holed, truth = make_rows(200_000, 30, 8)
    true_model = dm.GaussianMixture.from_parameters(truth.weights, truth.means, truth.covariances)
    return holed, complete, true_model.predict(complete)


def exact_iteration(model: dm.GaussianMixture, rows: np.ndarray) -> float:
    start = {"weights_init": model.weights_, "means_init": model.means_, "covariances_init": 2 * model.covariances_}

    def fit(n_iter: int) -> int:
        options = {"method": "exact", "tol": 0, "patience": n_iter, "max_iter": n_iter, "resolution": None}
        return dm.GaussianMixture(len(model.weights_), **start, **options).fit(rows).n_iter_

    return per_iteration(fit, 1, 4)


def stores() -> None:
    print("\nThe error is that of the filled cells, in standard deviations. Costs are in exact iterations.")
    print("table            shape  seed    ARI  error  seconds   cost  search")
    tables = {"cube": cube, "ocean": MADE_UP["ocean_profiles"], "spectra": MADE_UP["spectra"]}
    tables |= {"digits": digits, "tame": tame}
    for name, make in tables.items():
        (rows, truth, groups), iteration = make(), None
        for seed in range(2):
            model = dm.GaussianMixture(groups.max() + 1, random_state=seed)
            with reporting_to(watch := Stopwatch()):
                taken = seconds(lambda model=model, rows=rows: model.fit(rows))
            iteration = iteration or exact_iteration(model, rows)
            errors = ((model.impute(rows) - truth) / np.maximum(truth.std(axis=0), 1e-9))[np.isnan(rows)]
            agreement, error = adjusted_rand_score(groups, model.predict(rows)), np.sqrt(np.mean(errors**2))
            print(
                f"{name:<8}{len(rows):8,} x {rows.shape[1]:<4}{seed:5}{agreement:7.2f}{error:7.2f}{taken:9.1f}"
                f"{taken / iteration:7.0f}{watch.searching / iteration:8.0f}",
                flush=True,
            )


def sparse() -> None:
    print("\nTables that are mostly missing. The gain is the log-likelihood over the truth's.")
    print("           shape  missing  method    ARI    gain  seconds   cost")
    for *shape, share in [(200_000, 30, 8, 0.65), (60_000, 50, 5, 0.8), (40_000, 150, 5, 0.92)]:
        (_, rows, truth), iteration = make_rows(*shape, share, seed=1), None
        true_model = dm.GaussianMixture.from_parameters(truth.weights, truth.means, truth.covariances)
        for method in ("mmcem2", "exact"):
            model = dm.GaussianMixture(shape[2], method=method, random_state=0)
            taken = seconds(lambda model=model, rows=rows: model.fit(rows))
            iteration = iteration or exact_iteration(model, rows)
            agreement = adjusted_rand_score(true_model.predict(rows), model.predict(rows))
            gain = model.log_likelihood_ - true_model.score_samples(rows).sum()
            figures = f"{agreement:5.2f}{gain:8.0f}{taken:9.1f}{taken / iteration:7.0f}"
            print(f"{shape[0]:10,} x {shape[1]:<3}{share:9.0%}  {method:<8}{figures}", flush=True)


def holes() -> None:
    print("\nThe default grid: seconds on the complete table, and their ratio with 15% of the cells hidden")
    tables = {"wine": load_wine().data, "iris": r_table("iris[, 1:4]"), "crabs": r_table("MASS::crabs[, 4:8]")}
    tables |= {name: r_table(f"{name}[, -1]") for name in ("thyroid", "banknote")}
    for name, table in tables.items():
        figures, rows = [], np.asarray(table, float)
        for method in ("exact", "mmcem2", "mmcem1"):
            complete, holed = (
                seconds(lambda each=each, method=method: dm.select_model(each, method=method, random_state=0))
                for each in (rows, with_holes(rows, 0.15))
            )
            figures.append(f"{method} {complete:4.1f} s x {holed / complete:.1f}")
        print(f"{name:<10}", *figures, sep="   ", flush=True)


if __name__ == "__main__":
    run_parts(stores, sparse, holes)
