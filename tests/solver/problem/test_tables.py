"""Tables: their accuracy, their shape at steps, and their faults."""

import math

import numpy as np
import pytest
import torch

from solver.problem import Limits, compile_problem, parse_problem

POINTS = torch.from_numpy(np.random.default_rng(0).uniform(0, 1, (4000, 2)))
X, Y = POINTS.numpy().T


def tabulated(function, *coordinates):
    values = function(*np.meshgrid(*coordinates, indexing="ij"))
    return {"w": {"coordinates": [c.tolist() for c in coordinates], "values": values.tolist()}}


def uneven(count):
    s = np.linspace(0, 1, count)
    return s + 0.1 * np.sin(2 * np.pi * s)


def wave(x, y):
    return np.sin(5 * x + 3 * y) * np.cos(4 * y)


def test_smooth_data_converge_at_third_order_or_better(formula):
    errors = []
    for count in (20, 80):
        f = formula("w(x, y)", tables=tabulated(wave, uneven(count), uneven(count + 3)[::-1]))
        errors.append(abs(f(0.0, POINTS).numpy() - wave(X, Y)).max())
    assert errors[1] < 2e-5
    assert math.log(errors[0] / errors[1], 4) > 2.9


def test_four_dimensions_with_a_scalar_time(formula):
    def field(t, x, y, z):
        return (1 + t) * (x + x * x) * (y + 2) - z * t

    tables = tabulated(field, uneven(2), uneven(9), uneven(3), uneven(4))
    f = formula("w(t, x, y, 0.5)", tables=tables)
    np.testing.assert_allclose(f(0.3, POINTS), field(0.3, X, Y, 0.5), atol=1e-12)
    assert f(0.3, POINTS.float()).dtype == torch.float32
    assert f(0.3, POINTS[:0]).shape == (0,)


def test_steps_do_not_ring(formula):
    line = formula("w(x)", tables=tabulated(lambda x: np.sign(x - 0.4), uneven(12)))
    assert line(0.0, POINTS).abs().max() <= 1 + 1e-12
    disc = tabulated(lambda x, y: np.sign(np.hypot(x - 0.5, y - 0.5) - 0.3), uneven(25), uneven(25))
    assert formula("w(x, y)", tables=disc)(0.0, POINTS).abs().max() <= 1.01


def test_data_that_are_not_negative_stay_so(formula):
    tables = tabulated(lambda x: np.maximum((x - 0.5) ** 2 - 0.005, 0), np.linspace(0, 1, 8))
    assert formula("w(x)", tables=tables)(0.0, POINTS).min() == 0


def test_the_gradient_is_continuous_and_matches_autograd(formula):
    lines = uneven(7)
    noise = tabulated(lambda x, y: np.random.default_rng(1).normal(size=x.shape), lines, lines)
    f = formula("w(x, 2*y - 0.5)", tables=noise)
    points = POINTS.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(f(0.0, points).sum(), points)
    for column in (0, 1):
        torch.testing.assert_close(f.derivative(column)(0.0, POINTS), gradient[:, column])
    knots, nudge = torch.tensor([[x, 0.4] for x in lines[1:-1]]), torch.tensor([1e-11, 0])
    torch.testing.assert_close(*(f.derivative(0)(0.0, knots + s * nudge) for s in (-1, 1)))


def test_values_are_constant_beyond_the_coordinates(formula):
    f = formula("w(x)", tables=tabulated(lambda x: 2 * x - 1, uneven(5)))
    points = torch.tensor([[-3.0, 0], [9, 0]], dtype=torch.float64)
    assert f(0.0, points).tolist() == pytest.approx([-1, 1])
    assert f.derivative(0)(0.0, points).tolist() == [0, 0]


def test_a_tabulated_velocity_agrees_with_its_formula(document):
    tables = tabulated(wave, uneven(60), uneven(60))
    problem = parse_problem(document(tables=tables, equation__velocity=["w(x, y)", "w(t, 1)"]))
    expected = np.stack([wave(X, Y), np.full_like(X, wave(0.5, 1))], axis=1)
    np.testing.assert_allclose(problem.velocity(0.5, POINTS), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "place", "words"),
    [
        ({"values": [[1, 2], [3]]}, "values/1", "list of 2 entries"),
        ({"values": [[1, 2]]}, "values", "It has 1 entry"),
        ({"values": [1, 2]}, "values/0", "list of 2 entries"),
        ({"values": [[1, 2], [3, [4]]]}, "values/1/1", "nested deeper"),
        *[
            ({"values": [[1, 2], [bad, 4]]}, "values/1/0", "not a finite number")
            for bad in ("3", True, math.nan, 10**400)
        ],
        ({"coordinates": [[0, 1], [1, 1]]}, "coordinates/1/1", "repeats"),
        ({"coordinates": [[0, 1], [0]]}, "coordinates/1", "at least 2"),
        ({"coordinates": [[0, 1]] * 5}, "coordinates", "at most 4"),
        ({"coordinates": [[0, 0.99], [0, 1]]}, "coordinates/0", "reaches 1, but"),
        ({"coordinates": [[0, 1], [1, 0.1]]}, "coordinates/1", "/equation/source"),
    ],
)
def test_a_bad_table_is_refused_with_the_place(faults, changes, place, words):
    table = {"coordinates": [[0, 1], [0, 1]], "values": [[1, 2], [3, 4]], **changes}
    found = faults(tables={"w": table}, equation__source="w(t, x)")
    assert list(found) == [f"/tables/w/{place}"]
    assert words in found[f"/tables/w/{place}"]


def test_bad_calls(faults):
    tables = tabulated(np.sin, uneven(5))
    assert "Give it 1" in faults(tables=tables, initial="w(x, y)")["/initial"]
    assert "reaches 2" in faults(tables=tables, initial="w(2)")["/initial"]
    assert "built-in" in faults(tables={"sin": tables["w"]})["/tables/sin"]
    assert "coarser" in faults(Limits(table_values=4), tables=tables)["/tables/w"]
    assert "1 times" in faults(Limits(table_calls=1), tables=tables, exact="w(x)*w(y)")["/exact"]


def test_a_table_need_not_cover_an_untaken_branch(document):
    content = document(tables=tabulated(np.sin, uneven(5)), initial="where(x < 0.5, w(2*x), 0)")
    assert parse_problem(content).initial.columns == compile_problem(content).initial.columns == {0}
