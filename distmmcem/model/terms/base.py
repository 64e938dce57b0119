"""What a term of the model may do. A term overrides the methods that it needs; by default each does nothing.

A component's log density is the Gaussian's plus what the terms add, and EM climbs the log-likelihood plus their
log priors. A term is an immutable value that holds its option and what it took from the data. Parameters that it
estimates travel in `Parameters.tables`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from distmmcem.common.arrays import Floats, Integers, Json
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.encoding import Encoding
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Moments, Statistics

_NEVER_SEEN = 0.01  # cells


@dataclass(frozen=True, eq=False)
class DataFacts:
    """What terms may take from the table. A fit sees the table from `origin`, and so do the other fields."""

    encoding: Encoding
    columns: tuple[str, ...]  # the names of the d numeric ones, or else their numbers
    origin: Floats  # (d,)
    lowest: Floats  # (d,)
    highest: Floats  # (d,)
    labelled: Floats  # the weight of the rows known to belong to each of the first components
    labelled_empty: float  # the weight of those that have nothing observed
    hole_groups: tuple[int, ...]  # for each column, the first that is missing in just the same rows
    moments: Callable[[bool], tuple[Floats, Floats]]
    """One Gaussian's mean and covariance, diagonal or not. It costs passes."""
    factors: Callable[[], "Term"]
    """The `CommonFactors` term, after a factor analysis of the sample."""


class LevelTerms(NamedTuple):
    values: Floats  # (K, all levels): for an observed categorical cell
    starts: Integers  # (c + 1,): where each column's levels begin, and the end


class LogDensity(NamedTuple):
    """What is added to the components' log densities, in the few forms that the kernels know."""

    constants: Floats | None = None  # (G,): for each Gaussian
    by_cell: Floats | None = None  # (k, 2, d): for a missing and for an observed cell, in the last k components
    box: Floats | None = None  # (2, d): the corners between which the last component is uniform, if it is no Gaussian
    by_label: bool = False  # a row whose component is known belongs to no other
    models_holes: bool = False  # see `Term.models_holes`
    by_level: LevelTerms | None = None
    freedom: Floats | None = None  # (G,): the components are Student t, with the `constants` beside their distances

    def plus(self, other: "LogDensity") -> "LogDensity":
        return LogDensity(
            _added(self.constants, other.constants),
            _added(self.by_cell, other.by_cell),
            other.box if self.box is None else self.box,
            self.by_label or other.by_label,
            self.models_holes or other.models_holes,
            self.by_level or other.by_level,
            other.freedom if self.freedom is None else self.freedom,
        )


def _added(first: Floats | None, second: Floats | None) -> Floats | None:
    """The shorter one belongs to the last components."""
    if first is None or second is None:
        return second if first is None else first
    shorter, longer = sorted([first, second], key=len)
    total = longer.copy()
    total[len(longer) - len(shorter) :] += shorter
    return total


class Term:
    defaults: ClassVar[Json] = {}
    """Its arguments of the estimator, with the values at which it is off. Files leave those out."""
    tables: ClassVar[Mapping[str, str]] = {}
    """Its keys in `Parameters.tables`, each with K rows of probabilities, and what a summary calls an entry, if any."""
    keeps_order: ClassVar[bool] = False
    """Whether it tells the components apart, so that they are not sorted at the end."""
    models_holes: ClassVar[bool] = False
    """Whether a row's pattern is data. Rows with nothing observed then count, and `Statistics.missing` is summed."""

    # From the options and the data

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        """Checks its arguments. None if it is off."""
        raise NotImplementedError

    def options(self) -> Json:
        """Its arguments as plain values, from which `from_options` makes it again. Needed if it has `defaults`."""
        return {}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self | None:
        """With what it takes from the data. None if the data gives it nothing to do."""
        return self

    def shifted(self, offset: Floats) -> Self:
        """For the same data plus `offset`."""
        return self

    def for_search(self) -> Self:
        """For the runs of a search on a sample, which need only rank the maxima."""
        return self

    def encoded(self, encoding: Encoding) -> Encoding:
        """With its part in how a table's columns are read."""
        return encoding

    def table_width(self, n_columns: int) -> int:
        return n_columns

    # The E-step

    def complete(self, start: Parameters) -> Parameters:
        """A start with what it needs for the first E-step."""
        return start

    def log_density(self, parameters: Parameters) -> LogDensity:
        """A start may lack its tables. The M-step must climb what this and `log_prior` add, or EM stops at once."""
        return LogDensity()

    def log_prior(self, parameters: Parameters) -> float:
        """Up to a constant. The criteria leave it out."""
        return 0.0

    # The M-step, in order

    def regularise(self, moments: Moments, previous: Parameters, floor: Floor) -> Moments:
        """Before the Gaussians are fitted. The moments are about the `previous` means."""
        return moments

    def maximise(self, parameters: Parameters, statistics: Statistics) -> Parameters:
        """After the Gaussians are fitted: add its `tables`, or change the proportions."""
        return parameters

    def constrain(self, parameters: Parameters) -> Parameters:
        """Last, and also after an extrapolation, so twice must be the same as once. Starts need `complete`."""
        return parameters

    def implied(self, parameters: Parameters, statistics: Statistics) -> Statistics:
        """The inverse of `maximise`: with its own sums changed so that they give its `tables`."""
        return statistics

    # The result

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        """The free parameters that it adds, or takes away."""
        return 0

    def attributes(self) -> dict[str, object]:
        """Its fitted attributes, beside its tables."""
        return {}

    @classmethod
    def absent(cls, n_columns: int) -> dict[str, object]:
        """All of those when it is off. Names have no final underscore."""
        return {}

    def for_new_rows(self, parameters: Parameters, n_rows: float) -> Self:
        """For posteriors and imputations, after a fit to `n_rows`."""
        return self

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        """Its line in a summary, which holds its options and its stored form; None if it is off."""
        return None

    # The stored form

    def stored(self) -> Json:
        """What it took from the data, as keys of the model file. A key that names its option pins that option."""
        return {}

    def restored(self, document: Json) -> Self | None:
        """As `for_data`, from what it `stored`."""
        return self


class ExtraComponent(Term):
    """A term that is a component itself, after the Gaussians. A mixture has at most one."""

    name: ClassVar[str]
    """The key under which its weight and its rows of the tables are stored."""

    def stored_with_weight(self) -> Json:
        """What else stands under that key."""
        return {}


def chances_if_never_seen(chances: Floats, proportions: Floats, n_rows: float) -> Floats:
    """For (K, ...) `chances`: what a component has never seen is not impossible there. 0 for what it has seen.

    It is the posterior mean under a prior that is worth one such cell at the rate of all rows.
    """
    sizes = n_rows * proportions.reshape(-1, *[1] * (chances.ndim - 1))
    overall = np.tensordot(proportions, chances, 1).clip(0)
    return np.where(sizes * chances < _NEVER_SEEN, overall / (1 + sizes * overall), 0)
