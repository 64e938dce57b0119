"""Seeded calls through the public names alone. tests/data/release_0f92a54 has what that release made of them."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import distmmcem as dm

STORED = Path(__file__).parent.parent / "data" / "release_0f92a54"
ROWS = pd.read_csv(STORED / "rows.csv")
PLAIN, ROUNDED, SPARSE = ROWS[["length", "width"]], ROWS[["length", "score"]], ROWS[["length", "seldom"]]
MIXED = ROWS[["length", "amount", "colour"]]
WITH_CONSTANTS = ROWS[["batch", "length", "never", "width"]]
COLUMN_KINDS = {"categorical": ["colour"], "scales": {"amount": "log"}, "censored": {"amount": (0.5, None)}}


@cache
def long_table():
    """Long enough to be anchored. NumPy keeps the numbers of its old generator the same in every version."""
    generator = np.random.RandomState(0)
    rows = generator.normal(size=(210_000, 2)) + 2.5 * generator.randint(2, size=(210_000, 1))
    return np.where(generator.random_sample(rows.shape) < 0.2, np.nan, rows).astype(np.float32)


def mixture(data, n_components=2, **options):
    return dm.GaussianMixture(n_components, random_state=0, **options).fit(data)


def imputer(n_components, data=WITH_CONSTANTS, **options):
    return dm.GaussianMixtureImputer(n_components, random_state=0, **options).fit(data)


def selection(data, **options):
    return dm.select_model(data, [1, 2, 3], ["EII", "VVV"], random_state=0, **options)


def classifier():
    return dm.GaussianMixtureClassifier([1, 2], random_state=0, **COLUMN_KINDS).fit(MIXED, ROWS["group"])


def edited():
    model = mixture(PLAIN)
    model.covariances_ = 2 * model.covariances_
    model.means_[0, 0] = -1
    return model


STORED_FITS = {
    "rounded": (partial(mixture, ROUNDED, 4), ROUNDED),
    "weak_prior": (partial(mixture, SPARSE, method="exact"), SPARSE),
    "mixed": (partial(mixture, MIXED, **COLUMN_KINDS), MIXED),
    "edited": (edited, PLAIN),
    "selection": (partial(selection, ROUNDED), ROUNDED),
    "classifier": (classifier, MIXED),
    "merged": (lambda: mixture(PLAIN, 3).merge(PLAIN, 2), PLAIN),
    "one_imputer": (partial(imputer, 2), WITH_CONSTANTS),
    "automatic_imputer": (partial(imputer, "auto", WITH_CONSTANTS[:40]), WITH_CONSTANTS),
}
"""Each with the table that it reads."""
CHECKPOINTED = {
    "plain": (partial(mixture, PLAIN, 3), PLAIN),
    "rounded": STORED_FITS["rounded"],
    "weak_prior": STORED_FITS["weak_prior"],
    "selection": STORED_FITS["selection"],
    "one_imputer": STORED_FITS["one_imputer"],
    "anchored": (lambda **options: mixture(long_table(), method="exact", **options), PLAIN.to_numpy()),
}


def results_of(fitted, data):
    """What a user can see of it, as plain values."""
    rows = data[:8]
    if hasattr(fitted, "table"):
        return results_of(fitted.best, data)
    if isinstance(fitted, dm.GaussianMixtureImputer):
        found = {"filled": fitted.transform(rows).tolist(), "names": fitted.get_feature_names_out().tolist()}
        return found if fitted.n_components == "auto" else found | {"means": fitted.means_.tolist()}
    found = {"posteriors": fitted.predict_proba(rows).tolist()}
    if isinstance(fitted, dm.GaussianMixture):
        found |= {"means": fitted.means_.tolist(), "covariances": fitted.covariances_.tolist()}
        found |= {"history": fitted.history_.tolist(), "resolution": fitted.resolution_.tolist()}
    return found
