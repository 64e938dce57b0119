"""Categorical columns beside StepMix, detection limits beside the usual shortcuts, and both on real tables.

    python benchmarks/columns.py [likelihood] [speed] [limits] [real]

Needs the extra `benchmarks`, and R with mlbench, mice and VIM. docs/measurements.md credits the tables.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import Fit, make_rows, ours, per_iteration, run_parts, seconds, show
from r_tools import r_table
from sklearn.metrics import adjusted_rand_score
from stepmix.stepmix import StepMix

import distmmcem as dm

QUIET = {"verbose": 0, "progress_bar": 0, "random_state": 0}


def packaged_in_r(name: str, package: str) -> pd.DataFrame:
    return r_table(f"local({{data({name}, package = '{package}'); {name}}})")


def for_stepmix(frame: pd.DataFrame) -> tuple[np.ndarray, object]:
    """The cells, and the measurement model. Two levels get its model for 0 and 1, which is its quickest."""
    numbers, words = frame.select_dtypes("number"), frame.select_dtypes(exclude="number")
    codes = words.apply(lambda column: column.astype("category").cat.codes.replace(-1, np.nan))
    parts = {
        "gaussian_diag_nan": numbers,
        "bernoulli_nan": codes.loc[:, codes.max() <= 1],
        "categorical_nan": codes.loc[:, codes.max() > 1],
    }
    parts = {name: part for name, part in parts.items() if part.shape[1]}
    models = {name: {"model": name, "n_columns": part.shape[1]} for name, part in parts.items()}
    return np.hstack([part.to_numpy(float) for part in parts.values()]), models if len(parts) > 1 else next(iter(parts))


def likelihood() -> None:
    print("\nLog-likelihoods, StepMix's from 30 starts")
    votes, boys = packaged_in_r("HouseVotes84", "mlbench"), packaged_in_r("boys", "mice")
    for name, frame in {"votes": votes.drop(columns="Class"), "boys": boys.drop(columns="tv")}.items():
        cells, measurement = for_stepmix(frame)
        for size in (2, 3, 4):
            theirs = StepMix(size, measurement=measurement, n_init=30, max_iter=3000, abs_tol=1e-10, **QUIET).fit(cells)
            options = {"covariance_type": "VVI", "method": "exact", "tol": 1e-10, "resolution": None}
            model = dm.GaussianMixture(size, categorical="auto", random_state=0, **options).fit(frame)
            print(f"  {name}, G={size}: {model.log_likelihood_:.4f} against {theirs.score(cells) * len(cells):.4f}")


def answers(n_rows: int, sizes: list[int], n_numeric: int) -> pd.DataFrame:
    """Four classes that overlap, and a tenth of the cells missing."""
    generator = np.random.default_rng(0)
    classes, columns = generator.integers(4, size=n_rows), {}
    for j, size in enumerate(sizes):
        chances = generator.dirichlet(np.full(size, 4.0), 4).cumsum(axis=1)
        codes = (chances[classes, :-1] < generator.random((n_rows, 1))).sum(axis=1)
        columns[f"q{j}"] = pd.Categorical.from_codes(codes, [f"a{k}" for k in range(size)])
    columns |= {f"x{j}": generator.normal(generator.normal(0, 0.5, 4)[classes]) for j in range(n_numeric)}
    return pd.DataFrame(columns).mask(generator.random((n_rows, len(columns))) < 0.1)


def speed() -> None:
    shapes = {"16 x 2 levels": ([2] * 16, 0), "10 x 5 levels": ([5] * 10, 0), "mixed": ([2, 2, 3, 5, 12], 5)}
    for name, shape in shapes.items():
        print(f"\n1,000,000 rows, {name}, G=4, seconds per iteration")
        cells, measurement = for_stepmix(frame := answers(1_000_000, *shape))

        def theirs(n_iter: int, cells: np.ndarray = cells, measurement: object = measurement) -> int:
            return (
                StepMix(4, measurement=measurement, max_iter=n_iter, abs_tol=0, rel_tol=0, **QUIET).fit(cells).n_iter_
            )

        reference = per_iteration(theirs, 1, 3, repeats=1)
        show("StepMix", reference, reference, "StepMix")
        show(
            "exact",
            per_iteration(_with_categories(dm.open_table(frame, categorical="auto")), 5, 65),
            reference,
            "StepMix",
        )


def _with_categories(table: object) -> Fit:
    def fit(n_iter: int) -> int:
        limits = {"patience": n_iter, "max_iter": n_iter, "n_warmup": n_iter}
        model = dm.GaussianMixture(4, covariance_type="VVI", method="exact", n_init=1, random_state=0, **limits)
        return model.fit(table).n_iter_

    return fit


def limits() -> None:
    print("\n20,000 x 6, G=3, the lowest 30% of each column censored and 10% missing: the largest errors, and seconds")
    for seed in range(3):
        complete, holed, truth = make_rows(20_000, 6, 3, missing=0.1, separation=2.0, seed=seed)
        shift = 1 - complete.min()  # to have a zero, and so a half of the limit
        low = np.quantile(complete + shift, 0.3, axis=0)
        below = (rows := holed + shift) <= low
        ways = {
            "censored": (np.where(below, low, rows), {j: (limit, None) for j, limit in enumerate(low)}),
            "as missing": (np.where(below, np.nan, rows), None),
            "half the limit": (np.where(below, low / 2, rows), None),
        }
        for name, (cells, censored) in ways.items():
            model = dm.GaussianMixture(3, censored=censored, method="exact", random_state=0)
            taken = seconds(partial(model.fit, cells))
            nearest = np.square(model.means_ - shift - truth.means[:, None]).sum(axis=2).argmin(axis=1)
            means, covariances = (
                model.means_[nearest] - shift - truth.means,
                model.covariances_[nearest] - truth.covariances,
            )
            print(
                f"  {seed}  {name:<15} means {abs(means).max():.3f}, "
                f"covariances {abs(covariances).max():.3f}, {taken:.1f}"
            )

    print("\n1,000,000 x 6, G=3, seconds per exact iteration")
    _, rows, truth = make_rows(1_000_000, 6, 3, missing=0.1)
    reference = per_iteration(ours(rows, truth, method="exact"), 5, 105)
    show("no limits", reference, reference, "that")
    for name, share, width in (("limits that none reach", 0, 6), ("30% of one column", 0.3, 1), ("30% of all", 0.3, 6)):
        censored = {j: (np.nanquantile(rows[:, j], share) - (not share), None) for j in range(width)}
        long = 8 if share * width > 1 else 105
        show(name, per_iteration(ours(rows, truth, method="exact", censored=censored), 5, long), reference, "that")


def real() -> None:
    soil = packaged_in_r("chorizonDL", "VIM")[["As", "Bi", "Co", "Sb", "Te", "Th"]]
    lowest = 0.999 * soil.min()[soil.isna().any()]  # the table does not give its limits
    print(f"\nchorizonDL: holes by column {soil.isna().sum().to_dict()}")
    for name, options in {
        "holes as missing": {},
        "and scales": {"scales": "auto"},
        "holes as censored, and scales": {"scales": "auto", "censored": {j: (x, None) for j, x in lowest.items()}},
    }.items():
        cells = soil.fillna(lowest) if "censored" in options else soil
        found: list[dm.Selection] = []
        taken = seconds(lambda: found.append(dm.select_model(cells, random_state=0, **options)))  # noqa: B023
        best = found[0].best
        wrong = (best.impute(cells).where(soil.isna()) > lowest.reindex(soil.columns)).sum(axis=None)
        print(
            f"  {name}: {best.covariance_type} {best.n_components}, BIC {best.bic_:,.0f}, {best.scales_}, "
            f"{wrong} of {soil.isna().sum(axis=None)} filled values above the limit, {taken:.1f} s"
        )
    votes = packaged_in_r("HouseVotes84", "mlbench")
    answers = votes.drop(columns="Class")
    two = dm.GaussianMixture(2, categorical="auto", random_state=0).fit(answers)
    size = dm.select_model(answers, categorical="auto", random_state=0).best.n_components
    print(
        f"votes: BIC chooses {size}; "
        f"two classes have ARI {adjusted_rand_score(votes['Class'], two.predict(answers)):.2f}"
    )


if __name__ == "__main__":
    run_parts(likelihood, speed, limits, real)
