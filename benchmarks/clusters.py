"""The likelihood-ratio test beside mclust's, and outcomes and membership beside StepMix's.

    python benchmarks/clusters.py [test] [size] [power] [outcomes] [membership]

Needs the extra `benchmarks`, and R with mclust.
"""

import time
import warnings

import numpy as np
import pandas as pd
from common import run_parts
from joblib import Parallel, delayed
from r_tools import r_table, run_r
from statsmodels.api import MNLogit, add_constant
from stepmix.stepmix import StepMix

import distmmcem as dm

N_TABLES = 400
TRUTH = dm.GaussianMixture.from_parameters([0.5, 0.3, 0.2], [[0, 0, 0], [2, 0, 1], [0, 2, 2]], [np.eye(3)] * 3)


def with_holes(rows: np.ndarray, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng([seed, 1]).random(rows.shape) < 0.2, np.nan, rows)


def test() -> None:
    print("\n199 replicates of 1, 2 and 3 components: the statistics and p-values, and seconds")
    dm.likelihood_ratio_test(TRUTH.sample(100, 0)[0], 1, n_replicates=1)  # compiles
    for data, name in [("faithful", "EEE"), ("diabetes[, -1]", "VVV")]:
        rows, began = r_table(data), time.perf_counter()
        ours = dm.likelihood_ratio_test(rows, [1, 2, 3], name, random_state=0)
        taken = time.perf_counter() - began
        theirs = run_r(
            f"set.seed(0); s <- system.time(r <- mclustBootstrapLRT({data}, '{name}', nboot = 199, level = 0.9999,"
            "maxG = 3, verbose = FALSE))[3]; cat(round(r$obs, 1), '|', r$p.value, '|', round(s, 1))"
        )
        print(f"{data}, {name}\n  mclust   ", theirs)
        print("  distmmcem", *ours["statistic"].round(1), "|", *ours["p_value"], f"| {taken:.1f}", flush=True)


def p_value_under_the_null(size: int, seed: int) -> float:
    means, covariances = [[0, 0], [4, 1]][:size], [[[1, 0.5], [0.5, 1]], np.eye(2)][:size]
    rows = dm.GaussianMixture.from_parameters(np.full(size, 1 / size), means, covariances).sample(200, seed)[0]
    return dm.likelihood_ratio_test(with_holes(rows, seed), size, n_replicates=19, random_state=seed)["p_value"][0]


def size(n_tables: int = 100) -> None:
    print(f"\n{n_tables} tables of 200 x 2 with 20% missing, 19 replicates each: how often the true G is rejected")
    for count in (1, 2):
        found = np.array(Parallel(-1)(delayed(p_value_under_the_null)(count, seed) for seed in range(n_tables)))
        print(f"G = {count}:", ", ".join(f"{np.mean(found <= level):.1%} at {level:.0%}" for level in (0.05, 0.1, 0.5)))


def p_value_of_one_too_few(gap: float, seed: int) -> float:
    truth = dm.GaussianMixture.from_parameters(np.full(3, 1 / 3), [[0, 0], [6, 0], [6, gap]], [np.eye(2)] * 3)
    rows = with_holes(truth.sample(200, seed)[0], seed)
    return dm.likelihood_ratio_test(rows, 2, "EEE", n_replicates=19, random_state=seed)["p_value"][0]


def power(n_tables: int = 30) -> None:
    print(f"\n{n_tables} such tables with three groups, two of them close: how often two components are rejected at 5%")
    for gap in (2, 3, 4):
        found = np.array(Parallel(-1)(delayed(p_value_of_one_too_few)(gap, seed) for seed in range(n_tables)))
        print(f"{gap} standard deviations apart: {np.mean(found <= 0.05):.0%}", flush=True)


def estimates(seed: int) -> np.ndarray:
    """The errors and the standard errors by BCH and by hard labels, and the p-value of an unrelated outcome."""
    warnings.simplefilter("ignore")
    rows, labels = TRUTH.sample(1000, seed)
    rows, others = with_holes(rows, seed), np.random.default_rng([seed, 2]).normal(size=(1000, 2))
    others[:, 0] += labels
    model = dm.GaussianMixture(3, covariance_type="EII", method="exact", random_state=seed).fit(rows)
    found, truth = model.outcomes(rows, others), TRUTH.predict(model.means_)
    hard = pd.Series(others[:, 0]).groupby(model.predict(rows))
    ours = [found["mean"][:3] - truth, found["standard_error"][:3]]
    return np.array([*ours, hard.mean() - truth, hard.sem(), found["p_value"][3:]])[:, np.argsort(truth)]


def outcomes() -> None:
    rows, labels = TRUTH.sample(5000, 0)
    y = (labels + np.random.default_rng(1).normal(size=5000))[:, None]
    options = {"measurement": "gaussian_diag", "structural": "gaussian_diag", "progress_bar": 0, "random_state": 0}
    theirs = StepMix(3, n_steps=3, correction="BCH", **options).fit(rows, y).get_parameters()
    variances = theirs["measurement"]["covariances"][:, None] * np.eye(3)
    model = dm.GaussianMixture.from_parameters(theirs["weights"], theirs["measurement"]["means"], variances)
    gap = np.abs(model.outcomes(rows, y)["mean"] - theirs["structural"]["means"][:, 0]).max()
    print(f"\nUnder StepMix's mixture, the means differ from its own by at most {gap:.1e}")

    print(f"{N_TABLES} tables of 1,000 x 3 with 20% missing: bias, and coverage of 95% intervals, by cluster")
    *found, p_values = np.stack(Parallel(-1)(delayed(estimates)(seed) for seed in range(N_TABLES)), axis=1)
    for name, (errors, standard_errors) in {"BCH": found[:2], "hard labels": found[2:]}.items():
        print(f"{name:<12}", errors.mean(axis=0).round(3), (np.abs(errors) < 1.96 * standard_errors).mean(axis=0))
    print(f"An unrelated outcome is significant at 5% in {np.mean(p_values[:, 0] < 0.05):.1%}")


def with_covariates(n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """TRUTH's components. The first covariate has the coefficients 1 and -1 against component 0, the second none."""
    generator = np.random.default_rng([seed, 3])
    z = generator.normal(size=(n_rows, 2))
    labels = (z[:, :1] * [0, 1, -1] + generator.gumbel(size=(n_rows, 3))).argmax(axis=1)
    return generator.normal(TRUTH.means_[labels]), z


def slopes(seed: int) -> np.ndarray:
    """The errors and standard errors of those four coefficients, by three steps and by hard labels."""
    warnings.simplefilter("ignore")
    rows, z = with_covariates(2000, seed)
    rows = with_holes(rows, seed)
    model = dm.GaussianMixture(3, covariance_type="EII", method="exact", random_state=seed).fit(rows)
    true = TRUTH.predict(model.means_)
    found = model.membership(rows, z, reference=int(true.argmin())).query("covariate != '(intercept)'")
    found = found.assign(cluster=true[found["cluster"]]).sort_values(["covariate", "cluster"])
    hard, truth = MNLogit(true[model.predict(rows)], add_constant(z)).fit(disp=0), [1, -1, 0, 0]
    ours = [found["coefficient"] - truth, found["standard_error"]]
    return np.array([*ours, hard.params[1:].ravel() - truth, hard.bse[1:].ravel()])


def membership() -> None:
    rows, z = with_covariates(5000, 0)
    regression = {"method": "newton-raphson", "intercept": True}
    options = {"measurement": "gaussian_diag", "structural": "covariate", "structural_params": regression}
    options |= {"progress_bar": 0, "random_state": 0, "abs_tol": 1e-13, "max_iter": 5000}
    theirs = StepMix(3, n_steps=3, correction="ML", **options).fit(rows, z).get_parameters()
    first = StepMix(3, measurement="gaussian_diag", progress_bar=0, random_state=0, abs_tol=1e-13, max_iter=5000)
    own = first.fit(rows).get_parameters()
    variances = own["measurement"]["covariances"][:, None] * np.eye(3)
    model = dm.GaussianMixture.from_parameters(own["weights"], own["measurement"]["means"], variances)
    beta, ours = theirs["structural"]["beta"], model.membership(rows, z)["coefficient"].to_numpy().reshape(3, 2).T
    print(f"\nUnder StepMix's mixture, the coefficients differ by at most {abs(beta[1:] - beta[0] - ours).max():.1e}")

    print(f"{N_TABLES} tables of 2,000 x 3 with 20% missing: bias and coverage for coefficients of 1, -1, 0 and 0")
    found = np.stack(Parallel(-1)(delayed(slopes)(seed) for seed in range(N_TABLES)), axis=1)
    for name, (errors, standard_errors) in {"three steps": found[:2], "hard labels": found[2:]}.items():
        print(f"{name:<12}", errors.mean(axis=0).round(3), (np.abs(errors) < 1.96 * standard_errors).mean(axis=0))


if __name__ == "__main__":
    run_parts(test, size, power, outcomes, membership)
