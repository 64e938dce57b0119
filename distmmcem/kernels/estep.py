"""The three E-steps: tiles and a mixture in, Statistics out.

A row adds to component g, with its weight times a share, a completed deviation y and y y' plus a spread in
the missing-by-missing block:

    method    share             missing cells of y     spread
    exact     posterior         conditional mean       conditional covariance
    mmcem2    posterior         mean of S draws        their centred scatter / S
    mmcem1    labels drawn / S  mean of those draws    their centred scatter / their number

In a Student t component y has the row's weight too, and the spread does not.
A row with a censored cell takes the step in `truncated` under all three.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distmmcem.kernels.draws import Sampler
from distmmcem.kernels.moments import DenseMoments
from distmmcem.kernels.packing import repack
from distmmcem.kernels.resampling import reweighted
from distmmcem.kernels.sparse.choice import Task, split_tiles
from distmmcem.kernels.sparse.moments import SparseMoments
from distmmcem.kernels.sums import Sums
from distmmcem.kernels.tiles import Tiles, TileView
from distmmcem.kernels.truncated.moments import CensoredMoments
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.statistics import Statistics

__all__ = ["EStep", "EStepRunner", "Sampler"]


@dataclass(frozen=True)
class EStep:
    """One E-step, ready to be sent to the blocks. A pass can carry any number of them."""

    mixture: Mixture
    sampler: Sampler
    bootstrap_key: np.uint64 | None = None  # gives the rows random weights
    survey: bool = False  # in the bootstrap, a row is one draw whatever its weight

    loose: ClassVar[bool] = False

    def __call__(self, tiles: Tiles) -> Statistics:
        return EStepRunner(tiles).run(replace(self, mixture=self.mixture.frozen()))

    @property
    def n_bytes(self) -> int:
        return self.mixture.n_bytes

    @property
    def exact(self) -> "EStep":
        return replace(self, sampler=Sampler())

    def runner(self, tiles: Tiles) -> Callable[["EStep"], Statistics]:
        return EStepRunner(tiles).run


class EStepRunner:
    """Runs E-steps on some tiles, in one thread. It reuses its scratch arrays, which matters in small fits."""

    def __init__(self, tiles: Tiles) -> None:
        self._tiles = repack(tiles)
        self._purpose: object = None
        self._paths: list[tuple[TileView, DenseMoments | SparseMoments | CensoredMoments]] = []

    def run(self, step: EStep) -> Statistics:
        mixture, sampler = step.mixture, step.sampler
        sizes = len(mixture.means), len(mixture.log_weights), len(mixture.level_terms), len(mixture.freedom)
        purpose = (*sizes, mixture.diagonal, mixture.models_holes, *sampler[:2])
        if self._purpose != purpose:
            task = Task.MONTE_CARLO if sampler.n_draws else Task.EXACT
            dense, sparse, censored = split_tiles(self._tiles, mixture, task)
            self._paths = [(dense, DenseMoments(dense, mixture, sampler.n_draws))] if len(dense.chosen) else []
            if len(sparse.chosen):
                self._paths.append((sparse, SparseMoments(sparse, mixture, sampler.n_draws)))
            if len(censored.chosen):
                self._paths.append((censored, CensoredMoments(censored, mixture)))
            self._purpose = purpose
        weights = None if step.bootstrap_key is None else reweighted(self._tiles, step.bootstrap_key, step.survey)
        sums = Sums.of(mixture)
        for view, add_moments in self._paths:
            add_moments(view if weights is None else view._replace(weights=weights), mixture, sampler, sums)
        n_rows, log_likelihood, hard_entropy = sums.totals.tolist()
        return Statistics(n_rows, log_likelihood, hard_entropy, *sums[1:])
