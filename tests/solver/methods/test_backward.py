"""Whole solves of backward problems."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from solver import examples
from solver.budget import Allowance, Budget
from solver.errors import SolveError
from solver.methods import solve
from solver.methods.backward.estimator import snapshot_of
from solver.methods.backward.expectation import Expectation
from solver.methods.backward.region import Region
from solver.networks.network import Span
from solver.problem import parse_problem
from solver.problem.box import Box
from solver.solution.backward import terminal_network
from tests.support.backward import backward, open_axis, put, put_price, rms, spreading_wave
from tests.support.solving import Solved


def check(solved, served, truth):
    """Assert that time 0 met its tolerance, and knew its error."""
    error, tolerance = rms(served - truth) / rms(truth), solved.problem.settings.tolerance
    estimate = solved.steps[0].snapshot["estimated_error"]["relative"]
    assert solved.last.converged, solved.last.warnings
    assert error < tolerance
    assert error / 2 < estimate < max(5 * error, tolerance / 2)


def test_a_put_and_its_gradients():
    solved = Solved(put())
    points = solved.points()
    (values, gradients), (prices, slopes) = solved(points, gradient=True), put_price(points)
    check(solved, values, prices)
    assert all(rms(a - b) < 0.01 * rms(b) for a, b in zip(gradients.T, slopes.T, strict=True))
    widths = np.array([5, 0.3, 2])
    error = rms((gradients - slopes) * widths) / rms(slopes * widths)
    assert error / 2 < solved.steps[0].snapshot["estimated_error"]["gradient"] < 5 * error
    assert sum(step.metrics["work"] for step in solved.steps) < 15


@pytest.mark.parametrize("name", ["exit-time", "optimal-control"])
def test_a_steady_and_a_semilinear_example(name):
    document = examples.load(name)
    document["domain"]["axes"][0]["size"] = 10  # fewer take less time
    solved = Solved(document, tolerance=0.1, max_seconds=600)
    check(solved, solved(solved.points()), solved.truth(solved.points()))


def test_a_resumed_solve_keeps_its_first_step_and_repeats_the_rest():
    whole = Solved(spreading_wave())
    rest = list(solve(whole.problem, resume=whole.steps[:1]))
    assert [step.time for step in rest] == [0.5, 1]
    assert [step.network for step in rest] == [step.network for step in whole.steps[1:]]
    assert rest[-1].converged


def judged(size, fault):
    """Return the snapshot of a network that is right but for a fault."""

    def network(terminal):
        problem = parse_problem(
            backward([open_axis("x", size)], {"x": [0, 1]}, terminal, noise=0.1)
        )
        return problem, terminal_network(problem, Box(problem.covered))

    (problem, right), (_, wrong) = (
        network("1 + x[1]"),
        network(f"1 + x[1] + {fault}"),
    )
    draw, budget = Region(problem, right.box).over(0.0, 0.0, 0), Budget(60)
    wrong = replace(wrong, later=(Span(0.0, 1.0, right),))
    with torch.no_grad():
        return snapshot_of(Expectation(problem, draw, budget), wrong, draw, Allowance(budget, 0.01))


def test_an_error_on_the_diagonal_is_seen():
    found = judged(40, "where(max(x) - min(x) < 0.1, 0.3, 0)")
    assert found["estimated_error"]["relative"] < 0.01
    assert found["diagonal"]["relative"] == pytest.approx(0.2, rel=0.2)


def test_an_error_in_a_thousandth_of_the_region_is_seen():
    found = judged(2, "where(x[2] > 0.999, 1, 0)")
    assert found["estimated_error"]["rms"] == pytest.approx(0.001**0.5, rel=0.3)
    assert found["estimated_error"]["max"] == pytest.approx(1, rel=0.1)


def test_paths_that_reach_a_face_with_no_condition_are_warned_of():
    solved = Solved(backward([{"name": "x", "min": 0, "max": 1}], None, "x", 1, 0.3, noise=1))
    assert not solved.last.converged
    assert "reach the face 'x-'" in " ".join(solved.last.warnings)


def test_a_steady_problem_whose_paths_never_stop_fails():
    document = backward([open_axis("x", low=0)], {"x": [1, 2]}, drift=[5], noise=0.1, source=1)
    document["boundary"] = {"x-": {"type": "dirichlet", "value": 0}}
    with pytest.raises(SolveError, match="do not stop"):
        Solved(document)
