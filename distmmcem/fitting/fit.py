"""What fitting leaves behind."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.engine.extent import Extent
from distmmcem.fitting.settings import Settings
from distmmcem.io.codes import Codes
from distmmcem.model.criteria import Score
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.family import Family
from distmmcem.model.in_place import without_constants
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.constant import Constants


class Comparison(NamedTuple):
    """The grid from which a fit was chosen."""

    criterion: str
    table: list[Json]  # a row for each model, the best first


class Replicates(NamedTuple):
    """The fit again, under the bootstrap's weights."""

    seed: int
    method: str
    n_replicates: int  # with those that collapsed
    parameters: tuple[Parameters, ...]  # of the others


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fitted model knows, and all that its file holds."""

    settings: Settings
    seed: int
    columns: tuple[str, ...] | None
    missing_values: Codes
    names_used: dict[str, str]
    parameters: Parameters
    score: Score
    history: tuple[float, ...]
    converged: bool
    degenerate: bool
    memory: str
    classes: tuple[str, ...] = ()  # the names of the first components, if the labels were text
    selection: Comparison | None = None
    bootstrap: Replicates | None = None
    notes: tuple[str, ...] = ()
    n_passes: int | None = 0  # files of release 0.1.0 do not say
    domain: Domain | None = None  # nor this
    missing_shares: Floats | None = None  # of each column's cells. Files of the releases have none of what follows
    extent: Extent | None = None  # of the source that was read last
    n_updates: int = 0
    ancestor: str | None = None  # the `identity` of the fit that was updated

    @classmethod
    def given(cls, parameters: Parameters, options: Json, columns: tuple[str, ...] | None) -> "Fit":
        """`options` are the estimator's. A column without variance is a constant one."""
        flat = np.flatnonzero(~parameters.covariances.any(axis=(0, 1))).tolist()
        if np.ptp(parameters.means[:, flat], axis=0).any():
            raise ValueError("A column has no variance, and yet its means differ. Give it a variance.")
        encoding = Encoding(tuple(range(parameters.means.shape[1])))
        encoding = encoding.passing({j: float(parameters.means[0, j]) for j in flat})
        parameters = Parameters(*without_constants(parameters.of_gaussians(), encoding).values())
        settings = Settings.of(without_constants(options, encoding), len(encoding.numeric))
        terms = [Constants(encoding.constants)] * bool(flat)
        plain = settings.for_model(settings.covariance_type, settings.n_components, *terms)
        return cls(plain, 0, columns, (), {}, parameters, Score(0.0, 0.0, 0.0), (), True, False, "resident")

    @property
    def family(self) -> Family:
        return self.settings.family

    @property
    def identity(self) -> str:
        """The same for two fits only if their components are the same ones. An update keeps it."""
        parts = self.parameters.proportions, self.parameters.means, self.parameters.covariances
        return (
            self.ancestor or hashlib.sha256(b"".join(each.astype("<f8").tobytes() for each in parts)).hexdigest()[:16]
        )

    @property
    def is_given(self) -> bool:
        """Its parameters are the user's, and it has seen no data."""
        return not self.history

    @property
    def n_numeric(self) -> int:
        """The columns that the Gaussians have."""
        return self.parameters.n_columns

    @property
    def n_columns(self) -> int:
        others = self.family.encoding(())
        return self.n_numeric + len(others.levels) + len(others.constants)

    @cached_property
    def encoding(self) -> Encoding:
        return self.family.encoding(self.columns or range(self.n_columns))

    @property
    def n_parameters(self) -> int:
        return self.family.n_parameters(self.n_numeric)
