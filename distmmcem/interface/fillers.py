"""What an imputer holds once it is fitted: one mixture or many, behind the same few methods."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from sklearn.base import BaseEstimator

from distmmcem.analysis.prediction import Prediction
from distmmcem.common.arrays import Source
from distmmcem.common.validation import is_auto
from distmmcem.fitting.fit import Fit
from distmmcem.imputation.bounds import Bounds
from distmmcem.imputation.ensemble import Ensemble
from distmmcem.imputation.filling import Imputation
from distmmcem.interface import automatic
from distmmcem.interface.arguments import Fitted, rows_of
from distmmcem.interface.attributes import fit_of
from distmmcem.io.table.table import Table


class Held(Protocol):
    @property
    def fitted(self) -> Fitted: ...
    @property
    def empty(self) -> list[int]:
        """The columns that were never observed."""

    def imputation(self, table: Table, labels: Source, bounds: Bounds, use_bootstrap: bool) -> Imputation:
        """Each kind has its own meaning for the bounds "auto"."""


@dataclass(frozen=True)
class OneMixture:
    fitted: Fit

    @property
    def empty(self) -> list[int]:
        return [j for j, each in self.fitted.encoding.constants.items() if np.isnan(each.value)]

    def imputation(self, table: Table, labels: Source, bounds: Bounds, use_bootstrap: bool) -> Imputation:
        found = Prediction.of(self.fitted, table).imputation(None if is_auto(bounds) else bounds, use_bootstrap)
        return replace(found, known=rows_of(table, None, labels).labels)


@dataclass(frozen=True)
class ManyMixtures:
    fitted: Ensemble

    @property
    def empty(self) -> list[int]:
        return np.flatnonzero(np.isnan(self.fitted.domain.lowest)).tolist()

    def imputation(self, table: Table, labels: Source, bounds: Bounds, use_bootstrap: bool) -> Imputation:
        automatic.require_no_labels(labels)
        return self.fitted.imputation(table, bounds)


def held_by(estimator: BaseEstimator) -> Held:
    ensemble = vars(estimator).get(automatic.ENSEMBLE)
    return OneMixture(fit_of(estimator)) if ensemble is None else ManyMixtures(ensemble)
