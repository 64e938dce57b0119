"""The data of the study in Serafini, Murphy and Scrucca, "Handling missing data in model-based clustering".

diabetes.csv holds the measurements of Reaven and Miller (1979, Diabetologia 16: 17-24) on 145 adults, with their
clinical classes, exported from the R package mclust 6.0.0.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal, norm

N_ROWS = 300
BALANCED, UNBALANCED = [1 / 3] * 3, [0.7, 0.25, 0.05]
APART = [[4, 4], [0, -4], [-4, 4]]
SHAPES = {
    "ab": ("EEE", APART, [[[1, 0.25], [0.25, 1]]] * 3),
    "cd": ("EEE", [[2, 3.5], [-2, 3], [0, 2]], [[[1, -0.5], [-0.5, 0.4]]] * 3),
    "ef": ("VVV", APART, [[[1, 0], [0, 1]], [[1.5, -1], [-1, 2]], [[1, 0.5], [0.5, 3]]]),
    "gh": ("VVV", [[1.5, 2], [-3, 0], [-4, 4]], [[[1, 0], [0, 1]], [[1, -1], [-1, 1.5]], [[1, 0.5], [0.5, 3]]]),
}
SYNTHETIC = [f"{letter} {mechanism}" for mechanism in ("MCAR", "MAR") for letter in "abcdefgh"]
DIABETES = {"30% of rows": 43, "50% of rows": 72, "30% of cells": 130, "50% of cells": 217}


@dataclass(frozen=True)
class Scenario:
    model: str
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def named(cls, letter: str) -> "Scenario":
        pair = next(pair for pair in SHAPES if letter in pair)
        model, means, covariances = SHAPES[pair]
        return cls(model, *map(np.array, (BALANCED if letter == pair[0] else UNBALANCED, means, covariances)))

    def draw(self, n_rows: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        labels = generator.choice(3, n_rows, p=self.weights)
        noise = np.linalg.cholesky(self.covariances)[labels] @ generator.normal(size=(n_rows, 2, 1))
        return self.means[labels] + noise[..., 0], labels

    def log_joint(self, rows: np.ndarray) -> np.ndarray:
        """(n, 3), for rows with at most one of their two cells missing."""
        columns = []
        for weight, mean, covariance in zip(self.weights, self.means, self.covariances, strict=True):
            both = multivariate_normal.logpdf(np.nan_to_num(rows), mean, covariance)
            one = np.nansum(norm.logpdf(rows, mean, np.sqrt(np.diag(covariance))), axis=1)
            columns.append(np.log(weight) + np.where(np.isnan(rows).any(axis=1), one, both))
        return np.column_stack(columns)

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_joint(rows), axis=1)


def one_hole_each(rows: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    holed = rows.astype(float)
    holed[generator.choice(len(rows), count, replace=False), generator.integers(rows.shape[1], size=count)] = np.nan
    return holed


def synthetic_holes(rows: np.ndarray, mechanism: str, generator: np.random.Generator) -> np.ndarray:
    if mechanism == "MCAR":
        return one_hole_each(rows, len(rows) // 2, generator)
    holed = rows.copy()
    holed[generator.random(len(rows)) < expit(0.01 * rows[:, 0]), 1] = np.nan
    return holed


def diabetes(setting: str, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The complete rows, the same with holes, and the classes."""
    frame = pd.read_csv(Path(__file__).with_name("diabetes.csv"))
    rows = frame[["glucose", "insulin", "sspg"]].to_numpy(float)
    if setting.endswith("rows"):
        holed = one_hole_each(rows, DIABETES[setting], generator)
    else:
        holed = rows.copy()
        holed.flat[generator.choice(rows.size, DIABETES[setting], replace=False)] = np.nan
    return rows, holed, frame["class"].to_numpy()
