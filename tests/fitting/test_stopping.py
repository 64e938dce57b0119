"""Each stopping rule alone."""

import math

import pytest

from distmmcem.fitting.stopping import Aitken, Patience
from distmmcem.model.criteria import Score

SCORE = Score(n_rows=100.0, log_likelihood=-500.0, hard_entropy=0.0)


def test_the_paper_forgives_the_warm_up_and_then_counts_failures_in_a_row():
    rule, failures = Patience(n_warmup=2, patience=2), []
    for iteration, improved in enumerate([False, False, False, True, False, False], 1):
        assert not rule.met
        rule = rule.after(iteration, improved)
        failures.append(rule.failures)
    assert failures == [0, 0, 1, 0, 1, 2]
    assert rule.met
    assert [rule.warm_up_is_over(iteration) for iteration in (1, 2)] == [False, True]


def test_aitken_sums_a_geometric_series():
    assert Aitken(0.0).after(1.0).remaining(0.9) == pytest.approx(sum(0.9**k for k in range(1, 1000)))
    assert Aitken(0.0).remaining(0.9) == Aitken(0.0).after(0.5).remaining(0.9) == math.inf


def test_aitken_tells_a_slow_climb_from_a_finished_one():
    rule = Aitken(tol=0.01)  # 1 for all the rows
    assert rule.after(0.101).is_improvement(0.1, SCORE)
    assert not rule.after(0.5).is_improvement(0.1, SCORE)
    assert rule.after(0.5).is_improvement(0.1, SCORE, least_factor=20)
    assert not Aitken(tol=0.0).is_improvement(1e-12, SCORE)  # round-off
