"""How the columns follow from the factors."""

from dataclasses import dataclass, replace

import numpy as np

from distmmcem.common.arrays import Floats, Json

_STORED = "centre", "loadings", "noise_variances", "residual_variances", "basis"


@dataclass(frozen=True, eq=False)
class Factors:
    centre: Floats  # (d,)
    loadings: Floats  # (d, q)
    noise: Floats  # (d,): the variances in the likelihood, which have a floor
    residuals: Floats  # (d,): the same without that floor, which is what a new cell gets
    basis: Floats  # (q, q): the covariance model holds for basis @ z
    freedom: float = np.inf  # of the noise, if that is a t's. The variances are then its squared scales
    blur: Floats | None = None
    """(d,): joins each observed cell's squared error, in t components. Their weights would else undo the floor."""

    @classmethod
    def from_lists(cls, lists: Json) -> "Factors":
        centre, loadings, noise, residuals, basis = (np.array(lists[name], float) for name in _STORED)
        blur = np.array(lists["blur"], float) if "blur" in lists else None
        return cls(centre, loadings, noise, residuals, basis, float(lists.get("degrees_of_freedom", np.inf)), blur)

    def as_lists(self) -> Json:
        lists = {name: values.tolist() for name, values in zip(_STORED, vars(self).values(), strict=False)}
        lists |= {} if self.blur is None else {"blur": self.blur.tolist()}
        return lists | ({"degrees_of_freedom": self.freedom} if self.freedom < np.inf else {})

    def columns(self, scores: Floats) -> Floats:
        """(..., d) from (..., q), without the noise."""
        return self.centre + scores @ self.loadings.T

    def variances(self, covariances: Floats) -> Floats:
        """(G, d) from the factors' (G, q, q)."""
        return np.asarray(((self.loadings @ covariances) * self.loadings).sum(axis=-1) + self.noise)

    def only(self, columns: list[int] | slice) -> "Factors":
        return replace(
            self,
            **{name: part[columns] for name, part in vars(self).items() if name not in ("basis", "freedom", "blur")},
        )

    def of_new_factors(self, origin: Floats, axes: Floats) -> "Factors":
        """For factors y with z = origin + axes @ y."""
        return replace(self, centre=self.columns(origin), loadings=self.loadings @ axes, basis=self.basis @ axes)

    def alignment(self, other: "Factors") -> tuple[Floats, Floats]:
        """The origin and the axes of new factors whose centre and loadings lie as near the `other` ones as can be."""
        scaled, identity = other.loadings.T / other.noise, np.eye(len(self.basis))
        wanted = np.column_stack([scaled @ (other.centre - self.centre), identity + scaled @ other.loadings])
        found = np.asarray(np.linalg.solve(identity + scaled @ self.loadings, wanted), np.float64)
        return found[:, 0], found[:, 1:]

    @property
    def new_variances(self) -> Floats:
        """(d,): of a new cell's noise."""
        return self.residuals / (1 - 2 / self.freedom)

    @property
    def strengths(self) -> Floats:
        """(q,): the variance that each standard factor gives the columns, over their noise's."""
        return np.asarray((1 / self.noise) @ self.loadings**2)

    def principal_axes(self, covariance: Floats) -> Floats:
        """Of factors that are uncorrelated and of variance 1, and independent given a row. The strongest is first."""
        root = np.linalg.cholesky(covariance)
        scaled = self.loadings @ root / np.sqrt(self.noise)[:, None]
        rotation = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1]
        signs = np.copysign(1, ((scaled @ rotation) ** 3).sum(axis=0))
        return np.asarray(root @ rotation * signs)
