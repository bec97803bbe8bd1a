"""Tables with nulls: their values beside the gaps, and `known`."""

import numpy as np
import pytest
import torch

from solver.problem import parse_problem

LINES = [np.linspace(0, 1, 21) ** 1.3, np.linspace(1, 0, 17)]
X, Y = np.meshgrid(*LINES, indexing="ij")
LAND = ((X - 0.6) ** 2 + (Y - 0.5) ** 2 < 0.06) | ((X < 0.1) & (Y > 0.8))


def table(values, land=LAND, lines=LINES):
    rows = np.where(land, None, values).tolist()
    return {"w": {"coordinates": [each.tolist() for each in lines], "values": rows}}


def points(count=4000):
    return torch.rand(count, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def at_sea(at):
    nearest = [np.abs(at[:, [i]].numpy() - LINES[i]).argmin(axis=1) for i in (0, 1)]
    return ~LAND[tuple(nearest)]


def test_known_tells_whether_the_nearest_node_has_data(document, formula):
    tables = table(X)
    assert (
        formula("known(w, x, y)", tables=tables)(0.0, points()).numpy() == at_sea(points())
    ).all()
    domain = parse_problem(document(tables=tables, domain__inside="known(w, x, y)")).domain
    assert (domain.contains(points()).numpy() == at_sea(points())).all()
    # The wall has a normal, which autograd agrees with.
    at = points().requires_grad_()
    (slopes,) = torch.autograd.grad(domain.inside(0.0, at).sum(), at)
    torch.testing.assert_close(domain.wall_gradient(0.0, points()), slopes)
    assert slopes.norm(dim=1).median() == pytest.approx(1, abs=0.1)


def test_a_table_stays_accurate_up_to_its_coast_and_bounded_beyond(formula):
    values = 2 + np.sin(2 * X + Y)
    found = formula("w(x, y)", tables=table(values))(0.0, points()).numpy()
    errors = found - (2 + np.sin(points().numpy() @ [2, 1]))
    # The value of the nearest node would be off by 0.05.
    assert np.abs(errors[at_sea(points())]).max() < 0.012
    assert values.min() - 1e-2 < found.min() < found.max() < values.max() + 1e-2


def test_known_goes_round_a_periodic_axis(document):
    ring = [{"name": "x", "min": 0, "max": 360, "periodic": True}]
    tables = {"w": {"coordinates": [[0, 90, 180, 270]], "values": [None, 1, 2, 3]}}
    content = document(domain={"axes": ring, "inside": "known(w, x)"}, tables=tables, equation={})
    at = torch.tensor([[44.0], [46], [314], [316]], dtype=torch.float64)
    assert parse_problem(content).domain.contains(at).tolist() == [False, True, True, False]


def test_a_table_without_gaps_is_known_everywhere(formula):
    assert formula("known(w, x, y)", tables=table(X, land=False)).constant == 1


def test_a_name_of_the_problem_wins_over_known(formula):
    assert formula("2*known", definitions={"known": 3}).constant == 6
    own = {"known": {"coordinates": [[0, 1]], "values": [4, 6]}}
    assert formula("known(0.5)", tables=own).constant == 5


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("known(x, y)", "no table"),
        ("known(w(x, y))", "no table"),
        ("known()", "no table"),
        ("known(w, x)", "the table's 2"),
        ("known(w, x, z)", "Unknown name 'z'"),
    ],
)
def test_bad_calls_of_known(faults, text, words):
    assert words in faults(tables=table(X), initial=text)["/initial"]


def test_a_table_needs_some_data_and_all_its_coordinates(faults):
    assert "Every value" in faults(tables=table(X, land=True))["/tables/w/values"]
    tables = {"w": {"coordinates": [[0, None]], "values": [1, 2]}}
    assert "Fill it in" in faults(tables=tables)["/tables/w/coordinates/0/1"]
