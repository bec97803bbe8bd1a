"""Sharing the time between fits and error estimates."""

import pytest

from solver.budget import Budget


def test_many_dear_estimates_leave_time_to_fit():
    budget = Budget(1000)
    budget.snapshot_seconds = 100
    assert budget.left(snapshots=30) > 400


def test_estimates_shrink_to_their_share_and_grow_back():
    budget = Budget(100)
    budget.note_estimate(seconds=7, snapshots=10)
    assert budget.effort == pytest.approx(0.5)
    budget.note_estimate(seconds=0.1, snapshots=10)
    assert budget.effort == 1
