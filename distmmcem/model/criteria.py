"""Information criteria. Lower is better, as in scikit-learn; mclust reports the negatives."""

import math
from dataclasses import dataclass

from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.values import Statistics


def count_parameters(model: CovarianceModel, n_components: int, n_columns: int) -> int:
    return n_components - 1 + n_components * n_columns + model.n_parameters(n_components, n_columns)


@dataclass(frozen=True)
class Score:
    """How well some parameters describe some rows. The fields are those of `Statistics`."""

    n_rows: float
    log_likelihood: float
    doubt: float

    @classmethod
    def of(cls, statistics: Statistics) -> "Score":
        return cls(statistics.n_rows, statistics.log_likelihood, statistics.doubt)

    def aic(self, n_parameters: int) -> float:
        return -2 * self.log_likelihood + 2 * n_parameters

    def bic(self, n_parameters: int) -> float:
        return -2 * self.log_likelihood + n_parameters * math.log(self.n_rows)

    def icl(self, n_parameters: int) -> float:
        """BIC with each row assigned to its most probable component (Biernacki, Celeux and Govaert, 2000)."""
        return self.bic(n_parameters) + 2 * self.doubt
