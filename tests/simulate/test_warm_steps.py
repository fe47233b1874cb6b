"""Each step's plan starts from the one before."""

import numpy as np
import pytest
from homes import day
from streets import street

import gridarbor
from gridarbor.market.memory import carry_plan
from gridarbor.market.penalty import Penalty


def test_later_plans_start_warm():
    scenario = street(objective={"weight": 0.01})
    rounds = gridarbor.simulate(scenario, end="2024-03-04 12:00").plans.rounds
    cold = [
        gridarbor.simulate(scenario, start=time, end=after).plans.rounds.iloc[0]
        for time, after in zip(rounds.index[1:], rounds.index[2:], strict=False)
    ]
    assert rounds.iloc[1:].median() < np.median(cold)


def test_a_horizon_that_recedes_by_a_step_repeats_the_last():
    old = day(4)
    assert carry_plan(np.arange(4.0), old, old.window(1, 4)).tolist() == [1, 2, 3, 3]
    assert carry_plan(np.arange(4.0), old, old.window(1, 3)).tolist() == [1, 2, 3]
    assert carry_plan(np.arange(4.0), old, old.window(4, 4)).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("warm", "expected"), [(True, [1, 4, 1]), (False, [1, 1, 1])])
def test_a_stale_price_falls_faster_while_plans_stand_still(warm, expected):
    penalty, residuals = (
        Penalty(3, 1.0, balanced=True, warm=warm),
        np.array([[0, 1, 1e-9], [0] * 3]),
    )
    for _ in range(4):
        penalty.balance(np.zeros(3), residuals, loosen=True, convex=True)
    assert penalty.by_step.tolist() == expected
