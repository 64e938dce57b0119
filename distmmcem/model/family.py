"""The set of mixtures over which a fit maximises: a covariance model, a number of components, and some terms.

The layers above ask the family, which goes through its terms.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import is_
from typing import TypeVar

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.model import terms as registry
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.criteria import Score
from distmmcem.model.encoding import Encoding
from distmmcem.model.floor import Floor
from distmmcem.model.mstep import Update, maximise
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Moments, Statistics
from distmmcem.model.terms.base import DataFacts, ExtraComponent, LogDensity, Term
from distmmcem.model.terms.factors import CommonFactors
from distmmcem.model.terms.labels import Labels
from distmmcem.model.terms.robust import TAILS

Kind = TypeVar("Kind", bound=Term)
Value = TypeVar("Value")


def term_defaults() -> Json:
    """The terms' arguments of the estimator, with the values at which they are off."""
    return {name: value for kind in registry.TERMS for name, value in kind.defaults.items()}


@dataclass(frozen=True, eq=False)
class Family:
    covariance: CovarianceModel
    n_components: int  # the Gaussians
    terms: tuple[Term, ...] = ()  # those that are on

    # From the options and the data

    def with_options(self, options: Mapping[str, object], n_columns: int) -> "Family":
        options = {**term_defaults(), **options}
        return self._with(kind.from_options(options, n_columns) for kind in registry.TERMS)

    def for_data(self, facts: DataFacts) -> "Family":
        return self._with(term.for_data(facts, self.covariance, self.n_components) for term in self.terms)

    def shifted(self, offset: Floats) -> "Family":
        return self._with(term.shifted(offset) for term in self.terms)

    def adding(self, term: Term) -> "Family":
        """In place of any of its kind."""
        others = [each for each in self.terms if type(each) is not type(term)]
        return self._with(sorted([*others, term], key=lambda each: registry.TERMS.index(type(each))))

    def for_new_rows(self, parameters: Parameters, n_rows: float) -> "Family":
        return self._with(term.for_new_rows(parameters, n_rows) for term in self.terms)

    def for_search(self) -> "Family":
        terms = tuple(term.for_search() for term in self.terms)
        return self if all(map(is_, terms, self.terms)) else self._with(terms)

    def encoding(self, labels: Iterable[str | int]) -> Encoding:
        """Of a table with these columns, once the terms have seen the data."""
        return reduce(lambda encoding, term: term.encoded(encoding), self.terms, Encoding(tuple(labels)))

    def options(self) -> Json:
        """Of the terms that are on."""
        return _united(term.options() for term in self.terms)

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @cached_property
    def factors(self) -> CommonFactors | None:
        return self.find(CommonFactors)

    @cached_property
    def extra(self) -> ExtraComponent | None:
        return self.find(ExtraComponent)

    @property
    def n_all(self) -> int:
        """K: the Gaussians and any other component."""
        return self.n_components + (self.extra is not None)

    @cached_property
    def n_classes(self) -> int:
        """The first components, which labels name and which therefore keep their places."""
        labels = self.find(Labels)
        return 0 if labels is None else len(labels.counts)

    @property
    def has_pairs(self) -> bool:
        """Whether each pair of columns has a covariance of its own."""
        return not (self.covariance.diagonal or self.factors)

    @property
    def keeps_order(self) -> bool:
        return any(term.keeps_order for term in self.terms)

    @property
    def models_holes(self) -> bool:
        return any(term.models_holes for term in self.terms)

    def n_parameters(self, n_columns: int) -> int:
        size = self.n_components
        of_gaussians = size - 1 + size * n_columns + self.covariance.n_parameters(size, n_columns)
        return of_gaussians + sum(
            term.n_parameters(self.covariance, size, self.n_all, n_columns) for term in self.terms
        )

    # EM

    def completed(self, start: Parameters) -> Parameters:
        return reduce(lambda parameters, term: term.complete(parameters), self.terms, start)

    def log_density(self, parameters: Parameters) -> LogDensity:
        """What the terms add to the Gaussians'."""
        total = LogDensity(models_holes=self.models_holes)
        for term in self.terms:
            total = total.plus(term.log_density(parameters))
        return total

    def score(self, parameters: Parameters, statistics: Statistics) -> Score:
        return Score.of(statistics, sum((term.log_prior(parameters) for term in self.terms), 0.0))

    def maximise(self, floor: Floor, previous: Parameters, statistics: Statistics, thorough: bool = True) -> Update:
        """The M-step."""
        update = maximise(self.covariance, floor, previous, statistics, thorough, self.terms)
        if not self.terms:
            return update
        fitted = reduce(lambda parameters, term: term.maximise(parameters, statistics), self.terms, update.parameters)
        return Update(self.constrained(fitted), update.degenerate)

    def implied(self, parameters: Parameters, like: Statistics, score: Score) -> Statistics:
        """The inverse of the M-step. What a term adds to the moments there is taken off, or it would count twice."""
        sizes, covariances = score.n_rows * parameters.proportions, parameters.covariances
        own, floor = sizes[: len(covariances)], Floor.of_fitted(parameters.column_variances)
        plain = Moments(own, own, np.zeros(parameters.means.shape), own[:, None, None] * covariances)
        added = reduce(lambda moments, term: term.regularise(moments, parameters, floor), self.terms, plain)
        second = plain.second + added.divisors[:, None, None] * covariances - added.second
        found = Statistics(score.n_rows, score.log_likelihood, score.hard_entropy, sizes, -added.first, second)
        found = replace(found, missing=like.missing, levels=like.levels, scales=like.scales)
        return reduce(lambda statistics, term: term.implied(parameters, statistics), self.terms, found)

    def constrained(self, parameters: Parameters) -> Parameters:
        return reduce(lambda parameters, term: term.constrain(parameters), self.terms, parameters)

    # The result

    def estimates(self, parameters: Parameters) -> dict[str, Floats | float]:
        """The parameters by the names that users know."""
        own = {} if self.extra is None else {f"{self.extra.name}_weight": float(parameters.proportions[-1])}
        estimates = parameters.of_gaussians() | {"means": parameters.column_means}
        if parameters.factors is not None:  # the covariances are d x d, and the loadings can be rotated
            del estimates["covariances"]
            estimates["noise_variances"] = parameters.factors.noise
        if (freedom := self.freedom(parameters)) is not None:
            estimates.pop(TAILS, None)
            estimates["degrees_of_freedom"] = freedom
        return {**estimates, **own}

    def freedom(self, parameters: Parameters) -> Floats | None:
        """(G,): of the components, or of the cells' noise."""
        if parameters.factors is not None and parameters.factors.freedom < np.inf:
            return np.full(len(parameters.means), parameters.factors.freedom)
        return 1 / parameters.of_gaussians()[TAILS][:, 0] if TAILS in parameters.tables else None

    def with_estimates(self, parameters: Parameters, estimates: Mapping[str, Floats]) -> Parameters:
        """The inverse of `estimates`. What those leave out stays as in `parameters`."""
        size, own = len(parameters.means), [] if self.extra is None else [estimates[f"{self.extra.name}_weight"]]
        tables = {
            name: np.concatenate([estimates.get(name, table[:size]), table[size:]])
            for name, table in parameters.tables.items()
        }
        shapes: Json = {} if parameters.factors else {name: estimates[name] for name in ("means", "covariances")}
        return replace(parameters, proportions=np.append(estimates["weights"], own), tables=tables, **shapes)

    def attributes(self, parameters: Parameters) -> dict[str, object]:
        """The estimator's, for every term there is, without their final underscore."""
        present = _united(term.attributes() for term in self.terms)
        return {
            **_united(kind.absent(parameters.n_columns) for kind in registry.TERMS),
            **({} if parameters.factors is None else {"loadings": parameters.factors.loadings}),
            **self.estimates(parameters),
            **present,
        }

    # The stored form

    def stored(self) -> Json:
        """What the terms took from the data."""
        return _united(term.stored() for term in self.terms)

    def restored(self, document: Json) -> "Family":
        return self._with(term.restored(document) for term in self.terms)

    def as_lists(self, parameters: Parameters) -> Json:
        if self.extra is None:
            return parameters.as_lists()
        own = {"weight": float(parameters.proportions[-1]), **self.extra.stored_with_weight()}
        rows = {name: table[-1].tolist() for name, table in parameters.tables.items()}
        return {**parameters.as_lists(), self.extra.name: own | rows}

    def from_lists(self, lists: Json) -> Parameters:
        gaussians = Parameters.from_lists(lists, self.table_names)
        if self.extra is None:
            return gaussians
        own = lists[self.extra.name]
        tables = {name: np.vstack([table, np.array(own[name], float)]) for name, table in gaussians.tables.items()}
        return replace(gaussians, proportions=np.append(gaussians.weights, float(own["weight"])), tables=tables)

    @property
    def table_names(self) -> list[str]:
        return [name for term in self.terms for name in term.tables]

    def table_widths(self, n_columns: int) -> dict[str, int]:
        return {name: term.table_width(n_columns) for term in self.terms for name in term.tables}

    def _with(self, terms: Iterable[Term | None]) -> "Family":
        return replace(self, terms=tuple(term for term in terms if term is not None))


def _united(parts: Iterable[Mapping[str, Value]]) -> dict[str, Value]:
    return {name: value for part in parts for name, value in part.items()}
