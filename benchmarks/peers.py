"""distmmcem beside other mixture fitters, on all cores.

    python benchmarks/peers.py [iteration] [corners] [sparse] [kinds] [spark]

gmmx, StepMix and Spark come with the extra `benchmarks`. mclust needs R, and Spark Java. Ours has 20%
of the cells missing unless a table says otherwise, as has StepMix; the others take no missing values and get the same
rows complete. The time of an iteration is the difference of two run lengths.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pandas as pd
from common import Fit, make_rows, ours, per_iteration, run_parts, seconds, show, start_of
from r_tools import run_r
from sklearn.mixture import GaussianMixture

import distmmcem as dm
from distmmcem.common.arrays import Floats
from distmmcem.model.parameters import Parameters

WORKLOADS = [(2_000_000, 10, 5), (10_000_000, 2, 3), (200_000, 30, 8)]
SPARSE = [(200_000, 30, 8, 0.65), (60_000, 50, 5, 0.8), (40_000, 150, 5, 0.92)]
MCLUST_ROWS = 200_000  # its time is scaled up from these


def scikit_learn(rows: Floats, truth: Parameters) -> Fit:
    start = start_of(truth)
    given = {"weights_init": start.weights, "means_init": start.means, "precisions_init": start.covariances}
    options = {"init_params": "random_from_data", "tol": 0, **given}
    return lambda n_iter: GaussianMixture(len(truth.weights), max_iter=n_iter, **options).fit(rows).n_iter_


def gmmx(rows: Floats, truth: Parameters) -> Fit:
    import jax.numpy as jnp
    from gmmx import EMFitter, GaussianMixtureModelJax

    start, x = start_of(truth), jnp.asarray(rows, jnp.float32)
    arrays = (jnp.asarray(each, jnp.float32) for each in (start.means, start.covariances, start.weights))
    model = GaussianMixtureModelJax.from_squeezed(*arrays)
    return lambda n_iter: int(EMFitter(max_iter=n_iter, tol=-1.0).fit(x=x, gmm=model).n_iter)


def stepmix(rows: Floats, truth: Parameters) -> Fit:
    from stepmix.stepmix import StepMix

    options = {"measurement": "gaussian_diag_nan", "abs_tol": 0, "rel_tol": 0, "progress_bar": 0, "random_state": 0}
    return lambda n_iter: StepMix(len(truth.weights), max_iter=n_iter, **options).fit(rows).n_iter_


def has_mclust() -> bool:
    command = ["Rscript", "-e", "library(mclust)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True, check=False).returncode == 0


def mclust_seconds(rows: Floats, n_components: int) -> float:
    part = rows[:MCLUST_ROWS]
    with tempfile.NamedTemporaryFile() as file:
        part.T.tofile(file.name)
        taken = run_r(
            f"x <- matrix(readBin('{file.name}', 'double', {part.size}), {len(part)}); set.seed(0);"
            f"z <- unmap(sample({n_components}, nrow(x), TRUE));"
            "run <- function(n) system.time(meVVV(x, z, control = emControl(tol = 0, itmax = n)))[3];"
            "cat((run(4) - run(2)) / 2)"
        )
    return float(taken) * len(rows) / len(part)


def multiply_adds(rows: Floats, n_components: int) -> float:
    """That the exact step needs if patterns are shared: whitening, regression and the moments."""
    n_columns, observed = rows.shape[1], (~np.isnan(rows)).sum(axis=1)
    return n_components * float((observed * (observed + 1) / 2 + observed * (n_columns - observed + 1)).sum()) + (
        n_components * np.count_nonzero(observed) * n_columns * (n_columns + 3) / 2
    )


def matrix_peak() -> float:
    matrix = np.random.default_rng(0).random((3000, 3000))
    return 2 * 3000**3 / min(seconds(lambda: matrix @ matrix) for _ in range(3))


def time_ours(rows: Floats, truth: Parameters, **options: object) -> float:
    return per_iteration(ours(rows, truth, **options), 2, 14)


def iteration() -> None:
    for shape in WORKLOADS:
        complete, incomplete, truth = make_rows(*shape)
        print("\n{:,} x {}, G={}, VVV, seconds per iteration".format(*shape))
        reference = per_iteration(scikit_learn(complete, truth), 1, 3)
        show("scikit-learn", reference, reference)
        exact = show("exact", time_ours(incomplete, truth, method="exact"), reference)
        for method in ("mmcem2", "mmcem1"):
            show(f"{method}, S = 10", time_ours(incomplete, truth, method=method), reference)
        show("mmcem2, S = 1,000", time_ours(incomplete, truth, n_draws=1000), reference)
        if find_spec("gmmx"):
            fit = gmmx(complete, truth)
            fit(1), fit(4)  # compiles
            show("gmmx, float32", per_iteration(fit, 1, 4), reference)
        if has_mclust():
            show("mclust, one core", mclust_seconds(complete, shape[2]), reference)
        if find_spec("stepmix"):
            theirs = show("StepMix, diagonal", per_iteration(stepmix(incomplete, truth), 1, 2, repeats=1), reference)
            show("exact, VVI", time_ours(incomplete, truth, method="exact", covariance_type="VVI"), theirs, "StepMix")
        rate, peak = 2 * multiply_adds(incomplete, shape[2]) / exact, matrix_peak()
        print(
            f"  The exact step does {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of a matrix product's {peak / 1e9:.0f}."
        )


def sparse() -> None:
    """Rows that are mostly missing, as laboratory records are."""
    for shape in SPARSE:
        complete, incomplete, truth = make_rows(*shape)
        print("\n{:,} x {}, G={}, {:.0%} missing, seconds".format(*shape))
        reference = per_iteration(scikit_learn(complete, truth), 1, 3)
        show("scikit-learn's iteration", reference, reference)
        show("exact", time_ours(incomplete, truth, method="exact"), reference)
        for method in ("mmcem2", "mmcem1"):
            show(f"{method}, S = 10", per_iteration(ours(incomplete, truth, method=method), 1, 3, repeats=1), reference)
        time_results(complete, incomplete, truth)


def time_results(complete: Floats, incomplete: Floats, truth: Parameters) -> None:
    def least(work: Callable[[], object]) -> float:
        return min(seconds(work) for _ in range(3))

    theirs = GaussianMixture(len(truth.weights), max_iter=1, init_params="random_from_data").fit(complete)
    reference = least(lambda: theirs.predict_proba(complete))
    model = dm.GaussianMixture.from_parameters(truth.weights, truth.means, truth.covariances)
    for label, work in {
        "predict_proba": lambda: model.predict_proba(incomplete),
        "impute": lambda: model.impute(incomplete),
        "impute, return_std": lambda: model.impute(incomplete, return_std=True),
        "sample_imputations, 5": lambda: model.sample_imputations(incomplete, 5),
    }.items():
        show(label, least(work), reference, "scikit-learn's predict_proba")


def spark() -> None:
    """Spark ML in local mode, on loopback. Its session is started, and its rows are cached, before the clock starts."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.ml.clustering import GaussianMixture as SparkMixture
    from pyspark.ml.feature import VectorAssembler
    from pyspark.sql import SparkSession

    complete, incomplete, truth = make_rows(1_000_000, 10, 5)
    frame = pd.DataFrame(complete).add_prefix("x")
    settings = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false", "spark.driver.memory": "4g"}
    settings |= {"spark.ui.showConsoleProgress": "false", "spark.log.level": "ERROR"}

    def report(label: str, taken: float, n_iter: int, means: Floats) -> None:
        error = np.abs(means[:, None] - truth.means).max(axis=2).min(axis=0).max()
        print(f"  {label:<12}{taken:7.1f} s, {n_iter:3} passes, means within {error:.3f}", flush=True)

    print("\nDefault fits of 1,000,000 x 10, G=5")
    model = dm.GaussianMixture(5, random_state=0)
    report("distmmcem", seconds(lambda: model.fit(incomplete)), model.n_passes_, model.means_)
    with (
        tempfile.TemporaryDirectory() as folder,
        SparkSession.builder.master("local[*]").config(map=settings).getOrCreate() as session,
    ):
        frame.to_parquet(path := f"{folder}/rows.parquet", row_group_size=100_000)
        vectors = VectorAssembler(inputCols=list(frame), outputCol="features").transform(session.read.parquet(path))
        rows, fits = vectors.select("features").repartition(os.cpu_count()).cache(), []
        rows.count()
        taken = seconds(lambda: fits.append(SparkMixture(k=5, seed=0).fit(rows)))
        means = np.array([each.mean.toArray() for each in fits[0].gaussians])
        report("Spark ML", taken, fits[0].summary.numIter, means)


def kinds() -> None:
    """What the options cost, each by the exact method."""
    _, rows, truth = make_rows(1_000_000, 10, 5)
    print("\n1,000,000 x 10, G=5, seconds per iteration")
    plain = time_ours(rows, truth, method="exact")
    show("Gaussian", plain, plain, "that")
    show("t components", time_ours(rows, truth, method="exact", robust="rows"), plain, "that")

    complete, rows, truth = make_rows(20_000, 300, 5)
    print("\n20,000 x 300, G=5, seconds per iteration")
    reference = per_iteration(scikit_learn(complete, truth), 1, 3, repeats=1)
    show("scikit-learn", reference, reference)
    for label, robust in {"16 factors": None, "and t components": "rows", "or t noise": "cells"}.items():
        model = dm.GaussianMixture(5, n_factors=16, robust=robust, method="exact", n_init=1, random_state=0, tol=0)

        def fit(n_iter: int, model: dm.GaussianMixture = model) -> int:
            return model.set_params(patience=n_iter, max_iter=n_iter, n_warmup=n_iter).fit(rows).n_iter_

        fit(1)  # compiles
        show(label, per_iteration(fit, 2, 12, repeats=1), reference)


def corners() -> None:
    """From 10 to 22 columns, the rows pass from shared patterns to one each. Half missing is the dearest."""
    print("\n    rows  columns   G  missing  scikit-learn s   exact  mmcem2 (times as fast)")
    shapes = [(200_000, n_columns, 5, 0.2) for n_columns in (10, 13, 16, 19, 22)]
    shapes += [(60_000, 30, 8, missing) for missing in (0.3, 0.5, 0.7)]
    shapes += [(10_000, 100, 5, missing) for missing in (0.2, 0.5, 0.8)]
    for shape in [*shapes, (500_000, 10, 5, 0.6), (100_000, 10, 50, 0.2)]:
        complete, incomplete, truth = make_rows(*shape)
        reference = per_iteration(scikit_learn(complete, truth), 1, 3)
        ratios = [reference / time_ours(incomplete, truth, method=method) for method in ("exact", "mmcem2")]
        print("{:8,}{:9}{:4}{:9.0%}{:16.2f}{:8.1f}{:8.1f}".format(*shape, reference, *ratios), flush=True)


if __name__ == "__main__":
    run_parts(iteration, corners, sparse, kinds, spark)
