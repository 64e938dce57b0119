"""The EM loop and its stopping rule. It sees data only as "E-steps -> statistics".

A `Run` is the whole state of one fit as a value, so that runs can be saved, resumed, and advanced side by side
in shared passes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from distmmcem.fitting.settings import Settings
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.criteria import Score
from distmmcem.model.mstep import Floor, Update, maximise
from distmmcem.model.values import Parameters, Statistics

Evaluate = Callable[[Sequence[EStep]], list[Statistics]]

_ROUND_OFF = 1e-13  # of a log-likelihood, relative
_UNSCORED = Score(0.0, -math.inf, 0.0)


@dataclass(frozen=True, eq=False)
class Run:
    settings: Settings
    current: Update  # where the next E-step is taken
    on_trial: bool = False  # `current` came from an M-step, and the next pass tells how good it is
    best: Update | None = None  # the result so far. The start does not count
    score: Score = _UNSCORED  # of `best`
    gain: float | None = None  # with which `best` replaced the one before
    history: tuple[float, ...] = ()  # the log-likelihood after each M-step
    failures: int = 0  # in a row

    @classmethod
    def starting_at(cls, start: Parameters, settings: Settings) -> "Run":
        return cls(settings, Update(start, degenerate=False))

    @property
    def converged(self) -> bool:
        return self.failures >= self.settings.patience

    @property
    def finished(self) -> bool:
        return self.converged or len(self.history) >= self.settings.max_iter

    @property
    def result(self) -> Update:
        assert self.best is not None
        return self.best


def iterate(
    runs: Sequence[Run],
    evaluate: Evaluate,
    floor: Floor,
    seed: int,
    after_pass: Callable[[list[Run]], None] | None = None,
) -> list[Run]:
    """Advance all runs until they are finished. Each pass serves every run that is not."""
    runs = list(runs)
    while active := [index for index, run in enumerate(runs) if not run.finished]:
        found = evaluate([_e_step(runs[index], seed) for index in active])
        for index, statistics in zip(active, found, strict=True):
            runs[index] = _advance(runs[index], statistics, floor)
        if after_pass is not None:
            after_pass(runs)
    return runs


def _e_step(run: Run, seed: int) -> EStep:
    settings = run.settings
    mixture = Mixture.of(run.current.parameters, settings.model.diagonal)
    if settings.method == "exact":
        return EStep(mixture, Sampler())
    key = stream_key(seed, Purpose.E_STEP, len(run.history) + run.on_trial)
    return EStep(mixture, Sampler(settings.n_draws, settings.method == "mmcem1", key))


def _advance(run: Run, statistics: Statistics, floor: Floor) -> Run:
    """One pass gives both the likelihood of `run.current` and the statistics for the M-step from there."""
    if run.on_trial:
        run = _judge(run, Score.of(statistics))
        if run.finished:
            return run
        if run.best is not run.current and len(run.history) >= run.settings.n_warmup:
            return replace(run, current=run.result, on_trial=False)  # go on from the best, with new draws
    update = maximise(run.settings.model, floor, run.current.parameters, statistics)
    return replace(run, current=update, on_trial=True)


def _judge(run: Run, score: Score) -> Run:
    settings = run.settings
    history = (*run.history, score.log_likelihood)
    if run.best is None:
        return replace(run, best=run.current, score=score, history=history)

    exact = settings.method == "exact"
    gain = score.log_likelihood - run.score.log_likelihood
    noise = _ROUND_OFF * (score.n_rows + abs(score.log_likelihood))
    warming_up = not exact and len(history) <= settings.n_warmup
    improved = gain > noise and _remaining_gain(gain, run.gain) >= settings.tol * score.n_rows
    failures = 0 if warming_up or improved else run.failures + 1
    # A tie within round-off goes to the later parameters, so that the order of a sum cannot decide it.
    if exact or gain >= -noise:
        return replace(run, best=run.current, score=score, gain=gain, history=history, failures=failures)
    return replace(run, history=history, failures=failures)


def _remaining_gain(gain: float, previous: float | None) -> float:
    """Aitken's estimate of this gain and all later ones: EM converges linearly, and often slowly."""
    if previous is None or gain >= previous:
        return math.inf
    return gain / (1 - gain / previous)
