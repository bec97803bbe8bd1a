"""Sharing counted work between fits and error estimates, and when the clock may change it."""

import pytest

from solver import work
from solver.budget import MARGIN, Allowance, Budget


class Machine:
    """A fake clock, which does so much nominal work in a second."""

    def __init__(self, pace):
        self.pace, self.now = pace, 0.0
        self.budget = Budget(100, clock=lambda: self.now)

    def do(self, amount):
        work.meter().total += amount
        self.now += amount / self.pace


def test_many_dear_estimates_leave_work_to_fit():
    budget = Budget(1000)
    budget.estimates, budget.estimate_work = 30, 100
    assert budget.left() > 400


def test_estimates_shrink_to_their_share_and_grow_back():
    budget = Budget(100 / (1 - MARGIN))
    budget.note_estimate(cost=7, estimates=10)
    assert budget.thoroughness == pytest.approx(0.5)
    budget.note_estimate(cost=0.1, estimates=10)
    assert budget.thoroughness == 1


@pytest.mark.parametrize("pace", [0.5, 0.8, 1, 3])
def test_the_clock_has_no_say_in_a_short_solve(pace):
    machine = Machine(pace)
    allowance = Allowance(machine.budget, 0.1)
    while allowance.covers():
        machine.do(1)
    assert (machine.budget.spent, machine.budget.adjusted) == (pytest.approx(10), None)


@pytest.mark.parametrize(("pace", "adjusted"), [(0.1, "cut"), (0.8, "cut"), (5, "extended")])
def test_a_goal_that_is_never_met_takes_the_time_and_no_more(pace, adjusted):
    machine = Machine(pace)
    allowance = Allowance(machine.budget, 1.0)
    while allowance.covers():
        machine.do(0.1)
    assert 90 < machine.now < 97
    assert machine.budget.adjusted == adjusted


def test_a_fast_machine_extends_nothing_while_the_goals_are_met():
    machine = Machine(5)
    machine.do(60)
    assert Allowance(machine.budget, 0.5).covers(10)
    assert machine.budget.adjusted is None


def test_the_least_allowance_is_given_until_the_solve_is_late():
    machine = Machine(1)
    machine.do(95)
    assert Allowance(machine.budget, 0.5, least=1).left() == 1
    machine.do(3)
    assert not Allowance(machine.budget, 0.5, least=1).covers()
