"""Anchored EM: on a large table a sample does the climbing, and each pass over all rows corrects it.

An iteration is a pass, which gives a `Surrogate`, and exact EM on that. The next pass must confirm the gain, so the
history never falls, and the fixed points are those of EM on the table. For the Monte Carlo methods this is the warm-up.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from distmmcem.components.base import Evaluate, Statistics, together
from distmmcem.engine.anchor_sample import AnchorSample
from distmmcem.fitting.loop import exact_iteration, iterate
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.stopping import round_off
from distmmcem.fitting.surrogate import OutOfReachError, Surrogate
from distmmcem.fitting.trust import Trust
from distmmcem.model.criteria import Score
from distmmcem.model.floor import Floor
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters

_MOST_STEPS = 100  # on the sample, between two passes
_MOST_PASSES = 8  # whose rows those steps may take between them
_FACTOR_STEPS = 10  # on factors, which begin near their maximum and then creep
_LEFT_TO_GAIN = 0.1  # of `tol`. About what Aitken's rule leaves, which counts the last gain too


class _Proposal(NamedTuple):
    update: Update
    promise: float  # the gain in the objective, by the surrogate
    cut_short: bool  # for fear of a collapse
    n_steps: int = 0


@dataclass(frozen=True, eq=False)
class Anchoring:
    sample: AnchorSample
    floor: Floor
    others: Evaluate | None = None  # rows that count beside the table's, as the old ones do in an update

    def start(self, start: Parameters, settings: Settings) -> Run:
        """After EM on the sample alone."""
        warm, n_steps = start, 0
        sample = together(self.sample, self.others)
        with suppress(OutOfReachError):
            for run in self._climb(settings.family.completed(start), settings, sample, 0.2 / self.sample.n_rows):
                warm, n_steps = run.result.parameters, len(run.history)
        return Run.starting_at(warm, settings).anchored(Trust())._replace(n_sampled=n_steps)

    def __call__(self, run: Run, found: list[Statistics]) -> Run:
        """The iteration of an anchored run, from what its E-steps `found` on all rows."""
        assert run.trust is not None
        run = exact_iteration(run, found[0], self.floor) if run.trust.is_lost else self._step(run, run.trust, found[0])
        if run.settings.method == "exact" or not run.finished:
            return run
        has_draws, run = len(found) > 1 and run.best is run.current, run.warmed_up(len(run.history), run.converged)
        if not has_draws:
            return run
        update = run.settings.component.maximise(self.floor, run.current.parameters, found[1])
        return run._replace(current=update, on_trial=True)

    def _step(self, run: Run, trust: Trust, statistics: Statistics) -> Run:
        component, here = run.settings.component, run.current.parameters
        score = component.score(here, statistics)
        if (fallback := trust.fallback) is not None:
            gain = score.objective - trust.level
            trust = trust.judged(gain)
            if not gain > round_off(score):
                run = run if run.best is None else run.keeping_best(run.score.objective)
                return run._replace(current=fallback, trust=trust)
        if run.on_trial:
            run = run.keeping_current(score, None)
        plain = component.maximise(self.floor, here, statistics)
        if plain.degenerate or trust.is_lost:
            return run._replace(trust=trust.lost()) if run.finished else _trying(run, plain, trust.lost())

        update, promise, cut_short, n_steps = self._propose(run, trust, statistics, score, plain)
        run = run._replace(n_sampled=run.n_sampled + n_steps)
        enough = max(_LEFT_TO_GAIN * run.settings.tol * score.n_rows, self._noise(run), round_off(score))
        # Each pass leaves about the same share of the gain. The first is the sample's error in the curvature.
        share = promise / trust.promise if trust.promise else _n_parameters(run) / (2 * self.sample.n_rows)
        if cut_short:
            trust = trust.shaken() if update is plain else trust.wary()
        trust = trust._replace(level=score.objective, promise=promise)
        if run.on_trial:
            run = run._replace(patience=run.patience.after(len(run.history), cut_short or trust.remaining > enough))
        if run.finished:
            return run._replace(trust=trust)
        if update is plain or promise <= round_off(score):
            return _trying(run, plain, trust._replace(nearly_there=False))
        nearly_there = not cut_short and promise * share < 3 * enough
        return _trying(run, update, trust._replace(fallback=plain, nearly_there=nearly_there))

    def _propose(self, run: Run, trust: Trust, statistics: Statistics, score: Score, plain: Update) -> _Proposal:
        """The surrogate's first EM step is the `plain` one."""
        unit, sample = statistics.n_rows / self.sample.n_rows, together(self.sample, self.others)
        surrogate = Surrogate(run.settings.component, run.e_steps(seed=0)[0], statistics, sample, trust.share, unit)
        proposal = _Proposal(plain, 0.0, cut_short=True)
        with suppress(OutOfReachError):
            for inner in self._climb(plain.parameters, run.settings, surrogate, 0.01 * run.settings.tol):
                promise = max(inner.score.objective - score.objective, 0.0)
                proposal = _Proposal(inner.result, promise, cut_short=True, n_steps=len(inner.history))
            return proposal._replace(cut_short=False)
        return proposal

    def _climb(self, start: Parameters, settings: Settings, evaluate: Evaluate, tol: float) -> Iterator[Run]:
        """Exact EM, after each step that has a result. As in SQUAREM, a collapse is for EM on all rows to find."""
        most = _MOST_STEPS if settings.family.factors is None else _FACTOR_STEPS
        most = min(most, round(_MOST_PASSES / self.sample.share))
        exact = replace(settings, method="exact", patience=1, tol=tol, max_iter=most)
        for (run,) in iterate([Run.starting_at(start, exact, thorough=False)], evaluate, self.floor, seed=0):
            if run.best is not None:
                yield run
            if run.current.degenerate or exact.component.has_shrunk(run.current.parameters, start):
                raise OutOfReachError

    def _noise(self, run: Run) -> float:
        """About what a Monte Carlo step loses at the maximum. Its warm-up need come no nearer than that."""
        if run.settings.method == "exact":
            return 0.0
        return _n_parameters(run) * self.sample.missing_share / (2 * run.settings.n_draws)


def _trying(run: Run, update: Update, trust: Trust) -> Run:
    return run._replace(current=update, on_trial=True, trust=trust)


def _n_parameters(run: Run) -> int:
    return run.settings.family.n_parameters(run.current.parameters.n_columns)
