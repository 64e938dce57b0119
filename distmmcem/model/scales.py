"""The scale on which each column is modelled. With u = (x - centre) / width it is one of

    u            linear
    log(u)       log
    (u^p - 1)/p  power (Box and Cox, 1964), for p above 0
    asinh(u)     linear within a width of the centre and a logarithm beyond (Johnson, 1949)

With the centre at one end of the values asinh undoes skew, and at their median heavy tails. Unlike the others it takes
any value.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Flags, Floats, Integers, Json
from distmmcem.model.validation import checked_array

KINDS = ("log", "asinh", "power")
LEAST_LEVELS = 8
"""A column with fewer different values has no shape to straighten."""
LEAST_POWER_BASE = 1e-6
"""Of 1 + p z. The Gaussian reaches below 0, where no value lies."""
_WIDTHS = 3 * (3e4 ** (1 / 18)) ** np.arange(-50, 1)  # in standard deviations, which a few huge values may make
_MOST_VALUES = 4_000


class Scale(NamedTuple):
    """Of one column."""

    centre: float = 0.0
    width: float = 1.0
    asinh: bool = False
    power: float = 1.0  # 0 for the logarithm, and 1 for none


@dataclass(frozen=True, eq=False)
class Scales:
    """All are (d,)."""

    centres: Floats
    widths: Floats
    curved: Flags  # by asinh
    powers: Floats

    @classmethod
    def of(cls, columns: Sequence[Scale]) -> "Scales":
        centres, widths, curved, powers = np.array(columns, np.float64).reshape(-1, 4).T.copy()
        return cls(centres, widths, curved != 0, powers)

    @classmethod
    def linear(cls, cells: Floats, lowest: Floats, highest: Floats) -> "Scales":
        """Standardised. The table's extremes count as rows, since the `cells` may have too little of a column."""
        units = (np.vstack([cells, lowest, highest]) - lowest) / (span := highest - lowest)
        centres, widths = lowest + span * np.nanmean(units, axis=0), span * np.nanstd(units, axis=0)
        return cls.of(list(map(Scale, centres, widths)))

    def normalising(self, cells: Floats, least_gain: float) -> "Scales":
        """From linear scales: with asinh where a Gaussian's log-likelihood gains so much by it, for each value."""
        centres, widths, curved = self.centres.copy(), self.widths.copy(), self.curved.copy()
        for j, column in enumerate(self.forward(cells).T):
            if found := _best_asinh(column[~np.isnan(column)], least_gain):
                centres[j], widths[j], curved[j] = centres[j] + widths[j] * found.centre, widths[j] * found.width, True
        return Scales(centres, widths, curved, self.powers)

    def only(self, columns: list[int] | Integers | Flags) -> "Scales":
        return Scales(*(part[columns] for part in vars(self).values()))

    def __iter__(self) -> Iterator[Scale]:
        return map(Scale, *(part.tolist() for part in vars(self).values()))

    @property
    def names(self) -> list[str]:
        return ["asinh" if each.asinh else {0.0: "log", 1.0: "linear"}.get(each.power, "power") for each in self]

    @property
    def bent(self) -> Flags:
        return np.asarray(self.curved | (self.powers != 1))

    @property
    def has_floor(self) -> Flags:
        """Whether a Gaussian on it reaches below every value."""
        return np.asarray((self.powers != 0) & (self.powers != 1))

    @property
    def n_parameters(self) -> int:
        """That were estimated: a power, or the width of asinh."""
        return sum(name in ("asinh", "power") for name in self.names)

    def is_outside(self, cells: Cells) -> Flags:
        return np.asarray((cells <= self.centres) & (self.powers != 1))

    def forward(self, cells: Cells) -> Floats:
        scaled: Floats = (cells - self.centres) / self.widths
        scaled[..., self.curved] = np.arcsinh(scaled[..., self.curved])
        for j in np.flatnonzero(self.powers != 1):
            logs, power = np.log(scaled[..., j]), self.powers[j]
            scaled[..., j] = np.expm1(power * logs) / power if power else logs
        return scaled

    def of_limits(self, limits: Floats) -> Floats:
        """As `forward`, for bounds, which may lie below a scale's values."""
        outside = self.is_outside(limits)
        floors = np.divide(
            LEAST_POWER_BASE - 1, self.powers, out=np.full(len(self.powers), -np.inf), where=self.has_floor
        )
        return np.where(outside, floors, self.forward(np.where(outside, np.nan, limits)))

    def backward(self, scaled: Floats) -> Floats:
        units = scaled.copy()
        units[..., self.curved] = np.sinh(np.clip(units[..., self.curved], -100, 100))
        if (floored := self.has_floor).any():
            powers = self.powers[floored]
            units[..., floored] = np.log1p(np.maximum(powers * units[..., floored], LEAST_POWER_BASE - 1)) / powers
        units[..., self.powers != 1] = np.exp(np.clip(units[..., self.powers != 1], -300, 300))
        return self.centres + self.widths * units

    def slopes(self, cells: Cells) -> Floats:
        """The derivative of `forward`."""
        units = (cells - self.centres) / self.widths
        slopes: Floats = 1 / (self.widths * np.hypot(1, self.curved * units))
        for j in np.flatnonzero(self.powers != 1):
            slopes[..., j] *= units[..., j] ** (self.powers[j] - 1)
        return slopes

    def log_jacobian(self, cells: Cells) -> Floats:
        """(n,), over the observed cells."""
        changed = self.bent | (self.widths != 1)
        return np.asarray(np.nansum(np.log(self.only(changed).slopes(cells[:, changed])), axis=1))

    def as_json(self) -> Json:
        powers = {"powers": self.powers.tolist()} if (self.powers != 1).any() else {}
        return {
            "centres": self.centres.tolist(),
            "widths": self.widths.tolist(),
            "asinh": self.curved.tolist(),
        } | powers

    @classmethod
    def from_json(cls, document: Json, n_columns: int) -> "Scales":
        document = {"powers": [1.0] * n_columns} | document
        centres, widths, curved, powers = (
            checked_array(key, document[key], (n_columns,)) for key in ("centres", "widths", "asinh", "powers")
        )
        if not ((widths > 0) & (powers >= 0) & ((curved == 0) | (powers == 1))).all():
            raise ValueError("a scale has no width, or a power that it cannot have")
        return cls(centres, widths, curved != 0, powers)


def least_width(levels: Floats, centre: float) -> float:
    """For a column of these different values. On ties at the centre the likelihood grows as the width shrinks."""
    return float(np.partition(np.abs(levels - centre), 3)[3] / 3)


def _best_asinh(values: Floats, least_gain: float) -> Scale | None:
    """With the highest Gaussian likelihood, for standardised values."""
    if len(levels := np.unique(values)) < LEAST_LEVELS:
        return None
    values = np.quantile(values, np.linspace(0, 1, min(len(values), _MOST_VALUES)), method="nearest")
    best, level = None, least_gain + 4 / len(values) - np.log(values.std())
    for centre in (values[0], values[len(values) // 2], values[-1]):
        for width in _WIDTHS[least_width(levels, centre) <= _WIDTHS]:
            units = (values - centre) / width
            height = -np.log(width * np.arcsinh(units).std()) - np.log(np.hypot(1, units)).mean()
            if height > level + 1e-9:
                best, level = Scale(float(centre), float(width), True), height
    return best
