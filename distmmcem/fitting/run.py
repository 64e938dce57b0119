"""The whole state of one fit as a value, so that runs can be saved, resumed, and advanced in shared passes."""

import math
from typing import NamedTuple

from distmmcem.fitting.acceleration import Squarem
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.stopping import Aitken, Patience
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.criteria import Score
from distmmcem.model.family import Family
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters

_EXACT = Sampler()
_UNSCORED = Score(0.0, -math.inf, 0.0)


class Run(NamedTuple):
    settings: Settings
    current: Update  # where the next E-step is taken
    patience: Patience
    aitken: Aitken
    squarem: Squarem = Squarem()
    on_trial: bool = False  # `current` came from an M-step, and the next pass tells how good it is
    best: Update | None = None  # the result so far. The start does not count
    score: Score = _UNSCORED  # of `best`
    history: tuple[float, ...] = ()  # the objective after each M-step
    thorough: bool = True  # see `mstep.maximise`
    replicate: int | None = None  # of the bootstrap, whose weights the rows then have

    @classmethod
    def starting_at(cls, start: Parameters, settings: Settings, thorough: bool = True) -> "Run":
        patience = Patience(0 if settings.method == "exact" else settings.n_warmup, settings.patience)
        current = Update(settings.family.completed(start), degenerate=False)
        return cls(settings, current, patience, Aitken(settings.tol), thorough=thorough)

    @property
    def converged(self) -> bool:
        return self.patience.met

    @property
    def finished(self) -> bool:
        return self.patience.met or len(self.history) >= self.settings.max_iter

    @property
    def result(self) -> Update:
        assert self.best is not None
        return self.best

    def e_step(self, seed: int) -> EStep:
        """The next one. Its random numbers depend on the iteration, and on no state."""
        settings, sampler = self.settings, _EXACT
        if settings.method != "exact":
            key = stream_key(seed, Purpose.E_STEP, len(self.history) + self.on_trial)
            sampler = Sampler(settings.n_draws, settings.method == "mmcem1", key)
        bootstrap_key = None if self.replicate is None else stream_key(seed, Purpose.BOOTSTRAP, self.replicate)
        return EStep(
            mixture_of(settings.family, self.current.parameters),
            sampler,
            bootstrap_key,
            settings.weight_kind == "survey",
        )

    def keeping_current(self, score: Score, gain: float | None) -> "Run":
        history = (*self.history, score.objective)
        return self._replace(best=self.current, score=score, history=history, aitken=self.aitken.after(gain))

    def keeping_best(self, objective: float) -> "Run":
        return self._replace(history=(*self.history, objective))


def mixture_of(family: Family, parameters: Parameters) -> Mixture:
    return Mixture.of(parameters, family.covariance.diagonal, family.log_density(parameters))
