"""What fitting leaves behind."""

from dataclasses import dataclass
from typing import Any

from distmmcem.fitting.settings import Settings
from distmmcem.model.criteria import Score
from distmmcem.model.prior import Prior
from distmmcem.model.replicates import Bootstrap
from distmmcem.model.values import Parameters


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fitted model knows, and all that its file holds."""

    settings: Settings
    seed: int
    columns: tuple[str, ...] | None
    missing_values: tuple[float | str, ...]
    names_used: dict[str, str]
    parameters: Parameters
    score: Score
    history: tuple[float, ...]
    converged: bool
    degenerate: bool
    memory: str
    prior: Prior | None = None
    labelled: tuple[float, ...] = ()  # the rows known to belong to each of the first components
    classes: tuple[str, ...] = ()  # their names, if the labels were text
    selection: dict[str, Any] | None = None  # the "criterion" and the "table" by which it was chosen, if it was
    bootstrap: Bootstrap | None = None

    @property
    def n_parameters(self) -> int:
        return self.settings.n_parameters(self.parameters.means.shape[1])
