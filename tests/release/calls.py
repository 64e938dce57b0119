"""Seeded calls through the public names alone. tests/data/release_0.1.0 has what that release made of them."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline

import distmmcem as dm

STORED = Path(__file__).parent.parent / "data" / "release_0.1.0"
ROWS = pd.read_csv(STORED / "rows.csv")
X = ROWS[["length", "width", "stamp"]]
SPECIES = np.array(["ash", "elm", "oak"])[ROWS["group"]]
PROBES = X.iloc[:6]

MODELS = ["EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]
METHODS = ["exact", "mmcem1", "mmcem2"]
OPTIONS = {
    "mnarz": {"missingness": "mnarz"},
    "mnarzj": {"missingness": "mnarzj"},
    "labels": {"labels": ROWS["label"]},
    "weights": {"sample_weight": ROWS["weight"]},
    "prior": {"prior": "default"},
    "noise": {"noise": True},
    "equal": {"equal_weights": True},
}
ALL = {key: value for each in OPTIONS.values() for key, value in each.items()}
OPTIONS |= {
    "all": ALL,
    "own prior": {"prior": {"mean": [0, 0, 1e6], "dof": 9, "scale": 0.5}},
    "complete cases": {"init": "complete_cases"},
    "means": {"means_init": [[-3, 0, 1e6], [0, 3, 1e6], [3, 0, 1e6]]},
}
FAR = {
    "weights_init": [0.3, 0.3, 0.4],
    "means_init": [[-0.2, 0, 1e6], [0, 0.2, 1e6], [0.2, 0, 1e6]],
    "covariances_init": [9 * np.eye(3)] * 3,
}


def mixture(data=X, labels=None, sample_weight=None, **options):
    model = dm.GaussianMixture(3, **{"random_state": 0, "n_init": 6, **options})
    return model.fit(data, labels=labels, sample_weight=sample_weight)


def bootstrapped(checkpoint=None, model=None):
    model = model or mixture(**ALL, method="exact")
    model.bootstrap(X, 4, labels=ALL["labels"], sample_weight=ALL["sample_weight"], checkpoint=checkpoint)
    return model


def selection(**options):
    return dm.select_model(X, [2, 3, 4], ["VII", "EEE", "VVV"], random_state=0, **options)


def classifier(n_components=1, **options):
    options = {"covariance_type": ["EEE", "VVI"], "missingness": "mnarz", "random_state": 0, **options}
    return dm.GaussianMixtureClassifier(n_components, **options).fit(X, SPECIES)


def pipeline():
    imputer = dm.GaussianMixtureImputer(3, random_state=0).set_output(transform="pandas")
    return make_pipeline(imputer, LogisticRegression()).fit(X - [0, 0, 1e6], SPECIES)


PICKLED = {
    "mixture": bootstrapped,
    "bootstrap": lambda: bootstrapped().bootstrap_,
    "classifier": classifier,
    "classifier_of_mixtures": partial(classifier, [1, 2], prior=True),
    "pipeline": pipeline,
    "selection": partial(selection, missingness=["ignorable", "mnarz"]),
}
CHECKPOINTED = {
    "mmcem1": partial(mixture, **ALL, method="mmcem1", patience=3),
    "exact": partial(mixture, **FAR, method="exact", missingness="mnarzj", noise=True),
    "selection": PICKLED["selection"],
    "bootstrap": bootstrapped,
}
CALLS = {
    **{
        f"{method} {name}": partial(mixture, method=method, covariance_type=name)
        for method in METHODS
        for name in MODELS
    },
    **{
        f"{method} {name}": partial(mixture, X[["length"]], method=method, covariance_type=name)
        for method in METHODS
        for name in "EV"
    },
    **{
        f"{method} {name} {option}": partial(mixture, method=method, covariance_type=name, **OPTIONS[option])
        for option in OPTIONS
        for method, name in zip(METHODS, ["VVV", "VEI", "EVE"], strict=True)
    },
    **{f"pickled {name}": call for name, call in PICKLED.items()},
    **{f"checkpointed {name}": call for name, call in CHECKPOINTED.items()},
}


def results_of(fitted):
    """All that a user can see of it, as plain values."""
    if isinstance(fitted, Pipeline):
        rows = PROBES - [0, 0, 1e6]
        return {"filled": fitted[0].transform(rows).to_dict("list"), "classes": fitted.predict(rows).tolist()}
    if hasattr(fitted, "table"):
        return {"table": fitted.table.to_dict("list"), "criterion": fitted.criterion, **results_of(fitted.best)}
    if hasattr(fitted, "replicates"):
        return {name: values.tolist() for name, values in fitted.replicates.items()}
    found = {"summary": dict(fitted.summary()), "posteriors": fitted.predict_proba(PROBES).tolist()}
    if isinstance(fitted, dm.GaussianMixture):
        found |= {
            "history": fitted.history_.tolist(),
            "log_density": fitted.score_samples(PROBES).tolist(),
            "imputed": fitted.impute(PROBES).to_numpy().tolist(),
            "drawn": fitted.sample_imputations(PROBES, 2)[1].to_numpy().tolist(),
        }
    return found
