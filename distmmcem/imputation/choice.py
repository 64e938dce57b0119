"""From the trials of the recipes to the members of an ensemble, within what a table of this length can afford."""

from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.imputation.recipes import Recipe
from distmmcem.imputation.stacking import HeldOutErrors
from distmmcem.imputation.tuning import Tuning

_MOST_WORK, _LEAST_COMPONENTS = 2e9, 200  # rows times the components of all members
_MOST_ENTRIES = 4_000_000  # of all members' covariances
_CENSORED_COMPONENTS = 60  # if every row is censored, which makes it tens of times as dear
_LEAST_REPLICATES = 6
_EFFORTS = {"quick": 0.25, "normal": 1.0, "thorough": 3.0}  # an average gains little from yet more members
LEAST_CELLS = 5  # from which to tell a column's error


class Budget(NamedTuple):
    """The components hold for the members, and again for the replicates."""

    n_members: int
    n_replicates: int
    n_components: int

    @classmethod
    def of(
        cls, n_rows: int, n_columns: int, in_sample: bool, censored_share: float = 0.0, effort: str = "normal"
    ) -> "Budget":
        scale = _EFFORTS[effort]
        most = int(min(scale * max(_MOST_WORK / n_rows, _LEAST_COMPONENTS), _MOST_ENTRIES / n_columns**2))
        most = min(most, int(scale * _CENSORED_COMPONENTS / censored_share)) if censored_share else most
        n_members, n_replicates = (24, 20) if in_sample else (12, 10)
        return cls(round(scale * n_members), min(n_replicates, max(most, _LEAST_REPLICATES)), most)

    def on_factors(self, n_rows: int) -> "Budget":
        """Where all members have factors. Each costs the same whatever its size, and they differ little."""
        return Budget(-(-self.n_members // 4), _LEAST_REPLICATES, int(max(_MOST_WORK / 10 / n_rows, _LEAST_COMPONENTS)))

    @property
    def largest(self) -> int:
        """Of one member."""
        return self.n_components // 3


class Choice(NamedTuple):
    recipes: list[Recipe]  # one for each member
    shares: Floats  # (members, d)
    held_out: HeldOutErrors  # of the recipes that are used


def for_means(tuning: Tuning, budget: Budget) -> Choice:
    """A recipe that counts for much gets several starts."""
    overall, sizes = tuning.held_out.shares().mean(axis=1), np.array([each.cost for each in tuning.recipes])
    order = np.argsort(-overall, kind="stable")[: np.count_nonzero(overall)]
    for count in range(budget.n_members, 0, -1):
        shares = (held_out := tuning.held_out.only(kept := order[:count])).shares()
        starts = np.maximum(np.rint(count * shares.mean(axis=1)).astype(int) * (sizes[kept] > 1), shares.any(axis=1))
        if starts @ sizes[kept] <= budget.n_components:
            break
    recipes = [tuning.recipes[k] for k in kept.repeat(starts)]
    return Choice(recipes, (shares / np.maximum(starts, 1)[:, None]).repeat(starts, axis=0), held_out)


def for_draws(tuning: Tuning, budget: Budget) -> list[Recipe]:
    """Good means do not make good draws: those need the recipes that gave the hidden cells the highest density.

    Hidden cells cannot show how a mixture extrapolates, so it must beat one Gaussian by two standard errors. The
    runner-up takes every other turn unless it is beaten as clearly.
    """
    recipes, densities = list(tuning.log_densities), np.stack(list(tuning.log_densities.values()))
    sizes = np.array([each.n_components for each in recipes])

    def beats(first: int, second: int) -> bool:
        gains = densities[first] - densities[second]
        return bool(gains.sum() > 2 * np.sqrt(gains @ gains))

    ranked = np.argsort(-densities.sum(axis=1), kind="stable").tolist()
    single, most = next(k for k in ranked if sizes[k] == 1), budget.n_components / budget.n_replicates
    best, second, *_ = (k for k in ranked if sizes[k] == 1 or (sizes[k] <= most and beats(k, single)))
    return [recipes[k] for k in ([best] if beats(best, second) else [best, second])]


def relative_errors(held_out: HeldOutErrors, units: Floats) -> Floats:
    """In the hidden cells, over those cells' own standard deviation. The `units` are the numbers, standardised.

    For a categorical column it is the root of the Brier score, over that of the column's shares.
    """
    errors, n_numeric = held_out.cross_fitted(), units.shape[1]
    ratios: Floats = np.full(held_out.n_columns, np.nan)
    for j, own in enumerate(held_out.by_column):
        weights, n_cells = held_out.weights[own], len(np.unique(held_out.rows[own]))
        if n_cells < LEAST_CELLS:
            continue
        if j >= n_numeric:
            ratios[j] = len(own) / n_cells * np.average(errors[own] ** 2, weights=weights)
        elif np.ptp(values := units[held_out.rows[own], j]) > 0:
            ratios[j] = np.average(errors[own] ** 2, weights=weights) / np.cov(values, aweights=weights)
    return np.sqrt(ratios, out=ratios)
