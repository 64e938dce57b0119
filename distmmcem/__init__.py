"""Gaussian mixture models for data with missing values, at any size."""

from importlib import import_module
from typing import TYPE_CHECKING

from distmmcem.interface import migration as _migration

if TYPE_CHECKING:
    from distmmcem.classifier import GaussianMixtureClassifier
    from distmmcem.errors import DataWarning, DegenerateFitWarning, SelectionWarning
    from distmmcem.estimator import GaussianMixture
    from distmmcem.imputer import GaussianMixtureImputer
    from distmmcem.loading import load
    from distmmcem.plots import (
        plot_bic,
        plot_convergence,
        plot_imputations,
        plot_map,
        plot_missingness,
        plot_pairs,
        plot_profiles,
        plot_uncertainty,
    )
    from distmmcem.pooling import pool
    from distmmcem.selection import likelihood_ratio_test, select_model
    from distmmcem.tables import open_table

__version__ = "0.2.0"
__all__ = [
    "DataWarning",
    "DegenerateFitWarning",
    "GaussianMixture",
    "GaussianMixtureClassifier",
    "GaussianMixtureImputer",
    "SelectionWarning",
    "likelihood_ratio_test",
    "load",
    "open_table",
    "plot_bic",
    "plot_convergence",
    "plot_imputations",
    "plot_map",
    "plot_missingness",
    "plot_pairs",
    "plot_profiles",
    "plot_uncertainty",
    "pool",
    "select_model",
]

# Imported on first use, so that `distmmcem --help` is quick and workers never load scikit-learn.
_HOMES = {
    "DataWarning": "errors",
    "DegenerateFitWarning": "errors",
    "GaussianMixture": "estimator",
    "GaussianMixtureClassifier": "classifier",
    "GaussianMixtureImputer": "imputer",
    "likelihood_ratio_test": "selection",
    "load": "loading",
    **{name: "plots" for name in __all__ if name.startswith("plot_")},
    "open_table": "tables",
    "pool": "pooling",
    "select_model": "selection",
    "SelectionWarning": "errors",
}

_migration.provide_old_names()


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'distmmcem' has no attribute {name!r}")
    return getattr(import_module(f"distmmcem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
