"""Public data sets, and mclust, through Rscript. Needs R with mclust and MASS (Debian: r-cran-mclust r-cran-mass)."""

import io
import subprocess
import tempfile

import pandas as pd


def run_r(code: str) -> str:
    script = f"suppressMessages(library(mclust)); {code}"
    return subprocess.run(["Rscript", "-e", script], check=True, stdout=subprocess.PIPE, text=True).stdout


def r_table(expression: str) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(run_r(f"write.csv({expression}, row.names = FALSE)")))


def mclust_grid(frame: pd.DataFrame, repeats: int = 1) -> tuple[pd.Series, float]:
    """mclust's BIC (lower is better) by model and size where it has one, and the median seconds of `Mclust`."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        seconds, table = run_r(
            f"x <- as.matrix(read.csv('{file.name}')); set.seed(0); times <- c();"
            f"for (i in 1:{repeats}) times[i] <- system.time(fit <- Mclust(x, verbose = FALSE))[3];"
            "cat(median(times), '\\n'); write.csv(-fit$BIC[, ])"
        ).split("\n", 1)
    return pd.read_csv(io.StringIO(table), index_col=0).unstack().dropna(), float(seconds)


def mclust_labels(frame: pd.DataFrame) -> pd.Series:
    """Those of `Mclust` at its defaults. Over 20 columns it is spared EVE and VVE, which take many minutes."""
    slow = "c('EVE', 'VVE')" if frame.shape[1] > 20 else "c()"
    options = f"modelNames = setdiff(mclust.options('emModelNames'), {slow}), verbose = FALSE"
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        return r_table(f"Mclust(read.csv('{file.name}'), {options})$classification").iloc[:, 0]
