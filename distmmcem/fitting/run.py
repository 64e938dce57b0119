"""The whole state of one fit as a value, so that runs can be saved, resumed, and advanced in shared passes."""

import math
from typing import NamedTuple

from distmmcem.components.base import EXACT, LIKELIHOOD_ONLY, Step
from distmmcem.fitting.acceleration import Squarem
from distmmcem.fitting.settings import PAPER_WARM_UP, Settings
from distmmcem.fitting.stopping import Aitken, Patience
from distmmcem.fitting.trust import Trust
from distmmcem.kernels.draws import Sampler
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.model.criteria import Score
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters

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
    trust: Trust | None = None  # if it is anchored. A Monte Carlo run is then in its warm-up, and takes exact steps
    n_spent: int = 0  # of `max_iter`, outside the history: on such a warm-up, or kept back during it
    n_sampled: int = 0  # the steps that anchoring has taken on its sample

    @classmethod
    def starting_at(cls, start: Parameters, settings: Settings, thorough: bool = True) -> "Run":
        n_warmup = PAPER_WARM_UP if isinstance(settings.n_warmup, str) else settings.n_warmup
        patience = Patience(0 if settings.method == "exact" else n_warmup, settings.patience)
        current = Update(settings.family.completed(start), degenerate=False)
        return cls(settings, current, patience, Aitken(settings.tol), thorough=thorough)

    def anchored(self, trust: Trust) -> "Run":
        if self.settings.method == "exact":
            return self._replace(trust=trust)
        return self._replace(trust=trust, patience=Patience(0, 1), n_spent=1)

    def warmed_up(self, n_spent: int, converged: bool) -> "Run":
        """Ready for Monte Carlo steps from the best of an anchored warm-up, which then counts as a start does.

        If that has `converged`, the first of them is known to be no improvement.
        """
        settings, patience = self.settings, Patience(0, self.settings.patience, int(converged))
        run = Run(settings, self.result, patience, Aitken(settings.tol), best=self.best, score=self.score)
        return run._replace(n_spent=n_spent, n_sampled=self.n_sampled)

    @property
    def converged(self) -> bool:
        return self.patience.met

    @property
    def finished(self) -> bool:
        return bool(self.history) and (self.converged or len(self.history) + self.n_spent >= self.settings.max_iter)

    @property
    def result(self) -> Update:
        assert self.best is not None
        return self.best

    def e_steps(self, seed: int) -> list[Step]:
        """For the next pass. Their random numbers depend on the iteration, and on no state.

        There are two in what is probably the last pass of an anchored warm-up: its own, and the first to draw.
        """
        settings = self.settings
        if settings.method == "exact":
            samplers = [EXACT]
        elif self.converged and self.on_trial:
            samplers = [LIKELIHOOD_ONLY]
        elif self.trust is None:
            samplers = [self._sampler(seed, len(self.history) + self.on_trial)]
        else:
            samplers = [EXACT, self._sampler(seed, 0)] if self.trust.nearly_there else [EXACT]
        bootstrap_key = None if self.replicate is None else stream_key(seed, Purpose.BOOTSTRAP, self.replicate)
        here, survey = self.current.parameters, settings.weight_kind == "survey"
        return [settings.component.e_step(here, sampler, bootstrap_key, survey) for sampler in samplers]

    def _sampler(self, seed: int, iteration: int) -> Sampler:
        key = stream_key(seed, Purpose.E_STEP, iteration)
        return Sampler(self.settings.n_draws, self.settings.method == "mmcem1", key)

    def keeping_current(self, score: Score, gain: float | None) -> "Run":
        history = (*self.history, score.objective)
        return self._replace(best=self.current, score=score, history=history, aitken=self.aitken.after(gain))

    def keeping_best(self, objective: float) -> "Run":
        return self._replace(history=(*self.history, objective))
