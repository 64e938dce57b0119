"""The EM loop and its stopping rule. It sees data only as "E-steps -> statistics".

A `Run` is the whole state of one fit as a value, so that runs can be saved, resumed, and advanced side by side
in shared passes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from distmmcem.fitting.leaps import LEAST_STRIDE, leap
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.criteria import Score
from distmmcem.model.mstep import Floor, Update
from distmmcem.model.values import Parameters, Statistics

Evaluate = Callable[[Sequence[EStep]], list[Statistics]]

_ROUND_OFF = 1e-13  # of a log-likelihood, relative
_PLAIN_STEPS = 6  # before the first leap
_EXACT = Sampler()
_UNSCORED = Score(0.0, -math.inf, 0.0)


class Momentum(NamedTuple):
    """What the exact method remembers in order to leap ahead."""

    before: Parameters | None = None  # from which a plain step led to the run's current parameters
    instead: Update | None = None  # if those are a leap, the plain step to take should it fail
    stride: float = 1.0  # of the latest leap
    longest: float = 1.0  # stride that has succeeded
    reach: float = 4.0  # the longest stride to try


class Run(NamedTuple):
    settings: Settings
    current: Update  # where the next E-step is taken
    on_trial: bool = False  # `current` came from an M-step, and the next pass tells how good it is
    best: Update | None = None  # the result so far. The start does not count
    score: Score = _UNSCORED  # of `best`
    gain: float | None = None  # with which `best` replaced the one before
    history: tuple[float, ...] = ()  # the objective after each M-step
    failures: int = 0  # in a row
    momentum: Momentum = Momentum()
    thorough: bool = True  # see `maximise`
    replicate: int | None = None  # of the bootstrap, whose weights the rows then have

    @classmethod
    def starting_at(cls, start: Parameters, settings: Settings, thorough: bool = True) -> "Run":
        return cls(settings, Update(settings.family.completed(start), degenerate=False), thorough=thorough)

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


def iterate(runs: Sequence[Run], evaluate: Evaluate, floor: Floor, seed: int) -> Iterator[list[Run]]:
    """Yield the runs after each pass, until all are finished. A pass serves every run that is not."""
    runs = list(runs)
    while active := [index for index, run in enumerate(runs) if not run.finished]:
        found = evaluate([_e_step(runs[index], seed) for index in active])
        for index, statistics in zip(active, found, strict=True):
            runs[index] = _advance(runs[index], statistics, floor)
        yield runs


def score_of(parameters: Parameters, settings: Settings, evaluate: Evaluate) -> Score:
    step = EStep(_mixture(parameters, settings), _EXACT, settings.n_classes > 0)
    return settings.family.score(parameters, evaluate([step])[0])


def _e_step(run: Run, seed: int) -> EStep:
    settings, sampler = run.settings, _EXACT
    if settings.method != "exact":
        key = stream_key(seed, Purpose.E_STEP, len(run.history) + run.on_trial)
        sampler = Sampler(settings.n_draws, settings.method == "mmcem1", key)
    bootstrap_key = None if run.replicate is None else stream_key(seed, Purpose.BOOTSTRAP, run.replicate)
    return EStep(_mixture(run.current.parameters, settings), sampler, settings.n_classes > 0, bootstrap_key)


def _mixture(parameters: Parameters, settings: Settings) -> Mixture:
    return Mixture.of(parameters, settings.model.diagonal, settings.family.models_holes)


def _advance(run: Run, statistics: Statistics, floor: Floor) -> Run:
    """One pass gives both the likelihood of `run.current` and the statistics for the M-step from there."""
    exact, family = run.settings.method == "exact", run.settings.family
    if run.on_trial:
        judge = _judge if run.momentum.instead is None else _judge_leap
        run = judge(run, family.score(run.current.parameters, statistics))
        if run.finished:
            return run
        if run.best is not run.current and exact:  # a leap failed, and the plain step is on trial now
            return run
        if run.best is not run.current and len(run.history) >= run.settings.n_warmup:
            return run._replace(current=run.result, on_trial=False)  # go on from the best, with new draws
    update = family.maximise(floor, run.current.parameters, statistics, run.thorough)
    if exact and len(run.history) >= _PLAIN_STEPS - 1 and not update.degenerate:
        return _with_momentum(run, update, floor)
    return run._replace(current=update, on_trial=True)


def _judge(run: Run, score: Score) -> Run:
    settings = run.settings
    history = (*run.history, score.objective)
    if run.best is None:
        return run._replace(best=run.current, score=score, history=history)

    exact = settings.method == "exact"
    gain, noise = score.objective - run.score.objective, _noise(score)
    warming_up = not exact and len(history) <= settings.n_warmup
    # Just after a leap, Aitken sees only the quick part of the convergence; the strides tell of the slow part.
    remaining = max(_remaining_gain(gain, run.gain), gain * run.momentum.longest / 2) if gain > noise else -1.0
    failures = 0 if warming_up or remaining >= settings.tol * score.n_rows else run.failures + 1
    # A tie within round-off goes to the later parameters, so that the order of a sum cannot decide it.
    if gain >= -noise:
        return run._replace(best=run.current, score=score, gain=gain, history=history, failures=failures)
    if exact:  # only the floor can make it fall, by moving with the variances; to try again would repeat that
        best = Update(run.best.parameters, run.best.degenerate or run.current.degenerate)
        return run._replace(best=best, history=(*run.history, run.score.objective), failures=settings.patience)
    return run._replace(history=history, failures=failures)


def _judge_leap(run: Run, score: Score) -> Run:
    """A leap stands only if it raises the likelihood, so the history never falls."""
    _, instead, stride, longest, reach = run.momentum
    assert instead is not None
    gain = score.objective - run.score.objective
    if gain > _noise(score) and not run.current.degenerate:
        momentum = Momentum(None, None, stride, max(longest, stride), max(reach, 4 * stride))
        history = (*run.history, score.objective)
        failures = 0 if gain >= run.settings.tol * score.n_rows else run.failures
        return run._replace(
            best=run.current, score=score, gain=None, history=history, failures=failures, momentum=momentum
        )
    momentum = Momentum(run.result.parameters, None, stride, longest, max(LEAST_STRIDE, stride / 2))
    return run._replace(current=instead, history=(*run.history, run.score.objective), momentum=momentum)


def _with_momentum(run: Run, update: Update, floor: Floor) -> Run:
    """Go on to `update`, or leap past it. The step after a leap only steadies it, and starts no trail."""
    here, momentum = run.current.parameters, run.momentum
    if momentum.before is not None and not run.current.degenerate:
        # A long leap stirs up what converges quickly, which keeps the next one short. The shortest leap calms that.
        reach = LEAST_STRIDE if momentum.stride > LEAST_STRIDE else momentum.reach
        found = leap((momentum.before, here, update.parameters), reach, run.settings.family, floor)
        if found is not None:
            return run._replace(current=found[0], momentum=momentum._replace(instead=update, stride=found[1]))
    return run._replace(current=update, momentum=momentum._replace(before=None if run.gain is None else here))


def _noise(score: Score) -> float:
    return _ROUND_OFF * (score.n_rows + abs(score.objective))


def _remaining_gain(gain: float, previous: float | None) -> float:
    """Aitken's estimate of this gain and all later ones: EM converges linearly, and often slowly."""
    if previous is None or gain >= previous:
        return math.inf
    return gain / (1 - gain / previous)
