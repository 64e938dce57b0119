"""A recorded value stands for an interval. Plain maximum likelihood ignores that, and on ties it is unbounded.

Let h be the columns' steps and R = diag(h^2 / 12). Spreading each value evenly over its step gives, by Jensen's
inequality, a lower bound on the probability of what was recorded, per unit of volume:

    sum_g weight_g N(x_o; mean_g, Sigma_g) exp(-trace(Sigma_g^-1 R) / 2).

Its EM is exact for every covariance model: a constant joins each log weight, and R each sample covariance. A spike
on one value then scores 0.84 / h, less than the 1 / h that all of the value's probability is worth.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import ClassVar, Self

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import not_negative
from distmmcem.errors import listed
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.dense import invert_all
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Moments
from distmmcem.model.terms.base import DataFacts, LogDensity, Term
from distmmcem.model.validation import checked_array


@dataclass(frozen=True, eq=False)
class Resolution(Term):
    """With "auto" it is off until `search/remedies.py` turns it on. With None it stays, and does nothing."""

    given: str | float | list[float] | dict[str, float] | None
    steps: Floats = field(default_factory=lambda: np.zeros(0))  # (d,), once the data has been seen

    defaults: ClassVar = defaults_of("resolution")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self:
        value = options["resolution"]
        if value is None or (isinstance(value, str) and value == "auto"):
            return cls(value)
        if isinstance(value, Mapping):
            return cls({str(name): _step(f"resolution[{name!r}]", step) for name, step in value.items()})
        if isinstance(value, numbers.Real):
            return cls(_step("resolution", value))
        if isinstance(value, list | tuple | np.ndarray):
            return cls([_step("resolution", step) for step in checked_array("resolution", value, (n_columns,))])
        raise ValueError(f"resolution must be 'auto', None, a step, or a dictionary of steps by column, not {value!r}.")

    @classmethod
    def absent(cls, n_columns: int) -> dict[str, object]:
        return {"resolution": np.zeros(n_columns)}

    def options(self) -> Json:
        return {} if self.given == "auto" else {"resolution": self.given}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self | None:
        if isinstance(self.given, str):
            return None
        steps = (
            self._steps_by_name(facts)
            if isinstance(self.given, dict)
            else np.full(len(facts.columns), self.given or 0.0)
        )
        if (scales := facts.encoding.scales) and (bent := list(compress(facts.columns, scales.bent & (steps > 0)))):
            raise ValueError(
                f"Column {listed(bent)} has a step and a scale, on which its steps would not be of one size. Leave it "
                "out of resolution= or of scales=."
            )
        return replace(self, steps=steps)

    def _steps_by_name(self, facts: DataFacts) -> Floats:
        assert isinstance(self.given, dict)
        known = {*facts.columns, *(str(facts.encoding.labels[j]) for j in facts.encoding.constants)}
        if unknown := [name for name in self.given if name not in known]:
            raise ValueError(
                f"resolution names {listed(unknown)}, which the data does not have. Choose from "
                f"{listed(facts.columns)}."
            )
        return np.array([self.given.get(name, 0.0) for name in facts.columns])

    def log_density(self, parameters: Parameters) -> LogDensity:
        if self.given is None:
            return LogDensity()
        precisions = invert_all(parameters.covariances)[0].diagonal(0, 1, 2)
        return LogDensity(constants=precisions @ self.steps**2 / -24)

    def regularise(self, moments: Moments, previous: Parameters, floor: Floor) -> Moments:
        if self.given is None:
            return moments
        return moments._replace(second=moments.second + np.multiply.outer(moments.sizes, np.diag(self.steps**2 / 12)))

    def attributes(self) -> dict[str, object]:
        return {"resolution": self.steps} if self.steps.any() else {}

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if "steps" not in summary:
            return None
        return "Values stand for intervals: the criteria use a lower bound on the likelihood"

    def stored(self) -> Json:
        return {"steps": self.steps.tolist()} if self.steps.any() else {}

    def restored(self, document: Json) -> Self | None:
        n_columns = len(document["means"][0])
        if "steps" not in document:
            return None if self.given == "auto" else replace(self, steps=np.zeros(n_columns))
        return replace(self, steps=checked_array("steps", document["steps"], (n_columns,)))


class Blur(Resolution):
    """For the factor scores that a search runs on, which are known only up to their errors. It is never stored."""

    def complete(self, start: Parameters) -> Parameters:
        """A weak factor's scores vary far less than their errors. The widest start would then take all the rows."""
        lacking = (self.steps**2 / 12 - start.variances).clip(0)
        return replace(start, covariances=start.covariances + lacking[:, :, None] * np.eye(len(self.steps)))


def _step(name: str, value: object) -> float:
    if (step := not_negative(name, value)) > 1e100:
        raise ValueError(f"{name} is {step:g}, whose square does not fit in a float. Give it in the column's units.")
    return step
