"""The scale on which one column is likeliest, as a Gaussian in each of some components."""

import math

import numpy as np
from scipy.special import log_ndtr

from distmmcem.common.arrays import Floats
from distmmcem.model.marks import Signs
from distmmcem.model.scales import Scale, Scales, least_width

LOG = Scale(power=0.0)
_POWERS = (*(k / 20 for k in range(1, 20)), 1.25, 1.5, 1.75, 2.0, 2.5, 3.0)
_FEWEST_LEVELS = 20  # for "auto". A rating scale has even steps, which another scale would make uneven
_WIDTH_RATIO = 1.25
_LEAST_GAIN = 0.005  # in log-likelihood per value, beyond what BIC asks
_LEAST_STEP = 1e-3  # of the interquartile range of the different values
_TOBIT_STEPS = 30


class ScaleChoice:
    """`values` are the column's with ties spread over their step, so that those are worth as much on every scale."""

    def __init__(
        self,
        kind: str,
        cells: Floats,
        sides: Signs,
        weights: Floats,
        ends: tuple[float, float],
        generator: np.random.Generator,
    ) -> None:
        """`kind` is a scale's name, or "auto". `ends` are the table's extremes."""
        self._is_auto, self._exact, self._censored = kind == "auto", ~np.isnan(cells) & (sides == 0), sides != 0
        levels, counts = np.unique(cells[self._exact], return_counts=True)
        step = max(np.diff(levels).min(), _LEAST_STEP * np.ptp(np.quantile(levels, [0.25, 0.75])))
        tied = self._exact & np.isin(cells, levels[counts > 1])
        reach = np.minimum(step / 2, cells / 2) if ends[0] > 0 else step / 2  # a positive column stays so
        self.values = cells + tied * reach * generator.uniform(-1, 1, len(cells))
        self.ends = np.nanmin([*self.values, *ends]), np.nanmax([*self.values, *ends])
        self._weights, self._n_values = weights, float(weights @ self._exact)

        self._scales = [
            scale
            for each in (_open_choices(len(levels), sides, ends[0]) if self._is_auto else [kind])
            for scale in _candidates(each, levels, cells[self._exact], ends)
        ]
        self.start = self._scales[0]
        scales, values = Scales.of(self._scales), self.values[self._exact, None]
        self._scaled, self._log_slopes = scales.forward(values), weights[self._exact] @ np.log(scales.slopes(values))
        pairs, self._groups = np.unique(np.stack([cells, sides])[:, self._censored], axis=1, return_inverse=True)
        self._limits, self._sides = scales.forward(pairs[0][:, None]), pairs[1][:, None]

    @staticmethod
    def plain(kind: str, lowest: float, highest: float) -> Scale:
        """For a column with too few values to estimate anything."""
        if kind == "asinh" and lowest < highest:
            return Scale(width=float(highest - lowest) / 10, asinh=True)
        return LOG if kind == "log" else Scale()

    def cost(self, scale: Scale) -> float:
        """In log-likelihood. Where the choice is open, a column keeps its scale unless another is clearly better."""
        if not self._is_auto or scale == Scale():
            return 0.0
        n_choices = 1 if scale == LOG else 2 + bool(scale.centre)
        return n_choices * math.log(max(self._n_values, 2)) / 2 + _LEAST_GAIN * self._n_values

    def best(self, posteriors: Floats) -> Scale:
        shares = posteriors * self._weights[:, None]
        heights = self._log_slopes - np.array(list(map(self.cost, self._scales)))
        for own in shares.T:
            at_limits = np.bincount(self._groups, own[self._censored], len(self._sides)).astype(np.float64)
            heights += self._height(own[self._exact], at_limits)
        return self._scales[int(np.nan_to_num(heights, nan=-np.inf).round(4).argmax())]

    def _height(self, shares: Floats, at_limits: Floats) -> Floats:
        """For each scale, one component's log-likelihood at its maximum. With limits that takes EM (Tobin, 1958)."""
        if (size := shares.sum()) < 3:  # too few values to say anything of the scale: only its units cancel
            return np.asarray(-size * np.log(self._scaled.std(axis=0)))
        centre = shares @ self._scaled / size
        scatter = shares @ (self._scaled - centre) ** 2
        mean, variance, total = centre, np.maximum(scatter / size, 1e-300), size + at_limits.sum()
        log_probabilities = np.zeros_like(self._limits)
        for remaining in range(_TOBIT_STEPS if len(at_limits) else 0, 0, -1):
            deviation = np.sqrt(variance)
            bounds = np.clip(self._sides * (mean - self._limits) / deviation, -1e3, 1e3)
            log_probabilities = log_ndtr(bounds)
            if remaining > 1:
                hazards = np.exp(-0.5 * bounds**2 - log_probabilities) / math.sqrt(2 * math.pi)
                expected = mean + self._sides * deviation * hazards
                spreads = variance * (1 - hazards * (bounds + hazards)).clip(0)
                mean = (size * centre + at_limits @ expected) / total
                variance = (
                    scatter + size * (centre - mean) ** 2 + at_limits @ (spreads + (expected - mean) ** 2)
                ) / total
        squares = scatter + size * (centre - mean) ** 2
        return np.asarray(at_limits @ log_probabilities - 0.5 * (size * np.log(variance) + squares / variance))


def _open_choices(n_levels: int, sides: Signs, lowest: float) -> list[str]:
    """The kinds of scale that "auto" tries.

    Past a limit no value holds the scale in check. There asinh would take amounts below 0, and about another centre
    than 0 it can stretch a tail to many times its length.
    """
    amounts = lowest > 0 and (sides < 0).any() and not (sides > 0).any()
    if n_levels < _FEWEST_LEVELS and not amounts:
        return ["linear"]
    if sides.any():
        return ["power"] if lowest > 0 else ["linear", "asinh"]
    return ["auto"]


def _candidates(kind: str, levels: Floats, values: Floats, ends: tuple[float, float]) -> list[Scale]:
    """The least bent first."""
    median, deviation = float(np.median(values)), float(values.std())
    powers = [LOG, *(Scale(width=median, power=power) for power in _POWERS)] if ends[0] > 0 else []

    def curves(centre: float) -> list[Scale]:
        least, most = max(least_width(levels, centre), 1e-9 * deviation), 3 * deviation
        count = 1 + max(int(math.log(most / least, _WIDTH_RATIO)), 0)
        return [Scale(centre, most / _WIDTH_RATIO**k, True) for k in range(count)]

    if kind == "auto":
        centres = dict.fromkeys([0.0, float(ends[0]), median, float(ends[1])])
        return [Scale(), *powers, *(each for centre in centres for each in curves(centre))]
    return curves(0.0) if kind == "asinh" else {"log": [LOG], "power": [Scale(), *powers], "linear": [Scale()]}[kind]
