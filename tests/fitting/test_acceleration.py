"""SQUAREM alone, on iterates that close in on a known limit."""

import numpy as np
import pytest

from distmmcem.fitting.acceleration import Squarem, extrapolate
from distmmcem.fitting.settings import Settings
from distmmcem.model.floor import Floor
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters

SETTINGS, FLOOR = (
    Settings.of({"n_components": 1, "covariance_type": "V"}, 1).for_model("V", 1),
    Floor(np.full(1, 1e-12), 0.1),
)


def iterates(rate, mean=3.0, variance=2.0):
    """From a mean of 0 and a variance of 1 towards these."""
    gaps = rate ** np.arange(3)
    means, variances = mean * (1 - gaps), variance + (1 - variance) * gaps
    return tuple(
        Parameters(np.ones(1), np.full((1, 1), m), np.full((1, 1, 1), v)) for m, v in zip(means, variances, strict=True)
    )


def test_linear_convergence_is_finished_in_one_step():
    update, length = extrapolate(iterates(1 - 1 / 8.0001), 100, SETTINGS, FLOOR)
    assert length == 8
    assert (update.parameters.means.item(), update.parameters.covariances.item()) == pytest.approx((3, 2))


def test_quick_convergence_is_left_alone_and_steps_are_capped():
    assert extrapolate(iterates(0.3), 100, SETTINGS, FLOOR) is None
    assert extrapolate(iterates(0.99), 4, SETTINGS, FLOOR)[1] == 4


def test_it_does_not_guess_a_collapse():
    update, length = extrapolate(trail := iterates(1 - 1 / 64.001, variance=0.0), 100, SETTINGS, FLOOR)
    assert length < 64
    assert update.parameters.covariances.item() > 0.1 * trail[2].covariances.item()


def test_success_allows_longer_steps_and_failure_shorter_ones():
    first, second, third = (Update(each, False) for each in iterates(0.99))
    proposal, state = Squarem().propose(first, second, True, SETTINGS, FLOOR)
    assert proposal is second
    proposal, state = state.propose(second, third, True, SETTINGS, FLOOR)
    assert proposal.parameters.means > third.parameters.means
    assert (state.fallback, state.step_length) == (third, 4)
    assert (state.accepted().step_max, state.rejected(second.parameters).step_max) == (16, 2)
