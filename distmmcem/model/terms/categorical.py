"""Categorical columns: a probability for each level in each component, independent given the component.

With no other columns this is latent class analysis (Lazarsfeld and Henry, 1968).
"""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import ClassVar, Self

import numpy as np

from distmmcem.common.arrays import Floats, Integers, Json, Levels
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import refuse_mask
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import NO_LEVEL
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Statistics
from distmmcem.model.terms.base import DataFacts, LevelTerms, LogDensity, Term, chances_if_never_seen

TABLE = "category_probabilities"
"""(K, all levels), column after column."""
LEAST_PROBABILITY = 1e-10
"""No level rules a component out, and EM can leave a zero."""
_LEAST_AT_START = 1e-3  # of the level's share in all rows
_TILT = 0.4  # of a log probability


@dataclass(frozen=True, eq=False)
class Categorical(Term):
    given: str | list[str | int] | None
    levels: Mapping[int, Levels] = field(default_factory=dict)  # by position in the table, once that has been seen
    least: Floats | float = LEAST_PROBABILITY
    prior_counts: Floats | float = 1e-300  # of each level, in every component. The automatic imputer has real ones

    defaults: ClassVar = defaults_of("categorical")
    tables: ClassVar = {TABLE: "probability"}

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self:
        """A table that was opened with categorical columns needs no option."""
        value = options["categorical"]
        if value is None or (isinstance(value, str) and value == "auto"):
            return cls(value)
        if isinstance(value, bool | Mapping) or not isinstance(value, Iterable | numbers.Integral):
            raise ValueError(f"categorical must be 'auto', None or a list of columns, not {value!r}.")
        columns = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        refuse_mask("categorical", columns)
        return cls([int(each) if isinstance(each, numbers.Integral) else str(each) for each in columns])

    def options(self) -> Json:
        return {} if self.given is None else {"categorical": self.given}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self | None:
        return replace(self, levels=facts.encoding.levels) if facts.encoding.levels else None

    def encoded(self, encoding: Encoding) -> Encoding:
        return replace(encoding, levels=self.levels)

    def table_width(self, n_columns: int) -> int:
        return int(self._starts[-1])

    def complete(self, start: Parameters) -> Parameters:
        """EM is slow to leave a probability near 0, which a fit to other rows may have left, so those are raised.

        The halves of a split have one row of the table. Without Gaussians to part them they would stay together.
        """
        if (table := start.tables.get(TABLE)) is None:
            return self.with_odds(start, np.ones((len(start.proportions), self._starts[-1])))
        table = np.maximum(table, _LEAST_AT_START * (start.proportions @ table))
        for g, h in combinations(range(len(start.means)), 2):
            if np.array_equal(table[g], table[h]):
                tilt = np.exp(_TILT * np.random.default_rng([g, h]).standard_normal(table.shape[1]))
                table[g], table[h] = table[g] * tilt, table[h] / tilt
        return self.with_odds(start, table)

    def log_density(self, parameters: Parameters) -> LogDensity:
        if (table := parameters.tables.get(TABLE)) is None:
            return LogDensity()
        return LogDensity(by_level=LevelTerms(np.log(np.maximum(table, self.least)), self._starts))

    def maximise(self, parameters: Parameters, statistics: Statistics) -> Parameters:
        """Each level's share of a component's observed cells."""
        return self.with_odds(parameters, statistics.levels + self.prior_counts)

    def implied(self, parameters: Parameters, statistics: Statistics) -> Statistics:
        return replace(statistics, levels=parameters.tables[TABLE] * self._totals(statistics.levels))

    def constrain(self, parameters: Parameters) -> Parameters:
        return self.with_odds(parameters, parameters.tables[TABLE])

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        return n_all * (int(self._starts[-1]) - len(self.levels))

    def for_new_rows(self, parameters: Parameters, n_rows: float) -> Self:
        unseen = chances_if_never_seen(parameters.tables[TABLE], parameters.proportions, n_rows)
        return replace(self, least=np.maximum(unseen, LEAST_PROBABILITY))

    def stored(self) -> Json:
        return {"levels": [{"column": j, "values": list(values)} for j, values in self.levels.items()]}

    def restored(self, document: Json) -> Self | None:
        levels = {int(each["column"]): tuple(each["values"]) for each in document.get("levels", ())}
        places = range(len(document["means"][0]) + len(levels) + len(document.get("constants", ())))
        if list(levels) != [j for j in places if j in levels] or not all(
            0 < len(v) < NO_LEVEL for v in levels.values()
        ):
            raise ValueError("the levels do not match the columns")
        return replace(self, levels=levels) if levels else None

    @cached_property
    def _starts(self) -> Integers:
        return np.cumsum([0, *map(len, self.levels.values())])

    def with_odds(self, parameters: Parameters, odds: Floats) -> Parameters:
        """With probabilities in these proportions, within each column."""
        table = np.maximum(odds / self._totals(odds), LEAST_PROBABILITY)
        return replace(parameters, tables={**parameters.tables, TABLE: table})

    def _totals(self, counts: Floats) -> Floats:
        """At each level, the sum over its column's."""
        return np.add.reduceat(counts, self._starts[:-1], axis=1).repeat(np.diff(self._starts), axis=1)
