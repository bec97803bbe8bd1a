"""Formulas with vectors and matrices, against numpy and autograd."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from solver.problem import Formula, FormulaList, compile_problem
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.expansion import expanded, expanded_size, has_arrays
from solver.problem.formulas.formula import ArrayFormula
from solver.problem.formulas.jacobians import divergence, own_slopes
from tests.support.vectors import OPEN, VECTORS, A, density, points, slopes, vector

each_vector = pytest.mark.parametrize("text", VECTORS)


def jacobian(formula, at):
    return torch.stack([slopes(entry, at) for entry in formula(0.3, at).T], dim=1)


@each_vector
def test_values_are_those_of_numpy_in_any_layout_and_precision(text):
    formula, at, times = vector(text), points(), torch.linspace(0, 1, 6, dtype=torch.float64)
    rows = zip(at.numpy(), times.tolist(), strict=True)
    expected = torch.tensor(np.array([VECTORS[text](row[:4], row[4], t) for row, t in rows]))
    assert_close(formula(times, at), expected)
    assert_close(formula(times, at.T.contiguous().T), expected)
    assert_close(formula(times, at.float()), expected.float(), rtol=1e-4, atol=1e-4)
    assert_close(formula(0.0, at[:1]), expected[:1])
    assert formula(0.0, at[:0]).shape == (0, 4)
    assert formula(0.0, at.to("meta")).is_meta or formula.node.uses_tables


@each_vector
def test_a_result_shares_memory_with_nothing(text):
    formula, at = vector(text), points().T.contiguous().T
    first = formula(0.3, at).clone()
    formula(0.3, at).add_(1)
    formula[0](0.3, at).add_(1)
    assert_close(formula(0.3, at), first)


@each_vector
def test_a_formula_can_be_written_out_in_scalars(text):
    formula = vector(text)
    entries = expanded(formula.node)
    assert not any(map(has_arrays, entries))
    assert_close(FormulaList(map(Formula, entries))(0.3, points()), formula(0.3, points()))
    operations = sum(bool(node.arguments) for node in graph.ordered(entries))
    assert operations <= 2 * expanded_size(formula.node)


@each_vector
def test_symbolic_derivatives_are_those_of_autograd(text):
    formula, at = vector(text), points().requires_grad_()
    expected, way = jacobian(formula, at), points().flip(0)
    for column in (1, 4):
        assert_close(formula.derivative(column)(0.3, at), expected[:, :, column])
    along = formula.along(5, 4)(0.3, torch.cat([at, way], dim=1))
    assert_close(along, (expected[:, :, :4] @ way[:, :4, None])[:, :, 0])
    assert_close(formula[2].gradient(5)(0.3, at), expected[:, 2])
    total = Formula(arrays.reduced("sum", formula.node))
    assert_close(total.gradient(3, first=1)(0.3, at), expected.sum(dim=1)[:, 1:4])
    assert_close(Formula(divergence(formula.node))(0.3, at), expected.diagonal(0, 1, 2).sum(dim=1))
    own = ArrayFormula(own_slopes(formula.node, A))(0.3, at)
    assert_close(own, (expected[:, :, :4] @ torch.from_numpy(A)).diagonal(0, 1, 2))


@each_vector
def test_a_column_can_be_replaced_within_a_vector(text):
    formula, at = vector(text), points()
    fixed = ArrayFormula(graph.substitute(formula.node, {graph.column(1): graph.constant(0.7)}))
    assert 1 not in fixed.columns
    assert_close(fixed(0.3, at), formula(0.3, at.index_fill(1, torch.tensor([1]), 0.7)))


def test_the_slope_of_one_entry_is_not_spoiled_by_another():
    at = torch.tensor([[4.0, 0, 2, 3, 0]])
    assert vector("sum(sqrt(x))").derivative(0)(0.0, at)[0, 0] == 0.25
    assert vector("prod(x)")[0].gradient(4)(0.0, at).tolist() == [[0, 24, 0, 0]]


WIDE = {
    "transpose(Q) @ (y - y^3)": 2,
    "(shift(x, 1) - shift(x, -2))*shift(x, -1) - x^3": 2,
    "sin(shift(x, 1, 0) - x) - sin(x - shift(x, -1, 0))": 4,
    "-x/norm(x)^3 + mean(x)*x": 4,
    "transpose(Q) @ listed": 2,
}


@pytest.mark.parametrize("text", WIDE)
def test_a_divergence_costs_about_as_much_as_its_drift(text):
    size = 64
    listed = [f"y[{i + 1}]*sin(y[{(i + 1) % size + 1}])" for i in range(size)]
    dense = np.random.default_rng(0).normal(size=(size, size)).tolist()
    document = density(
        domain__axes=[{"name": "x", "size": size, **OPEN}],
        definitions={"Q": dense, "y": "Q @ x", "listed": listed},
        equation__drift=[text],
    )
    drift = compile_problem(document).dynamics.drift_formula.node
    both = graph.ordered([drift, divergence(drift)])
    assert len(both) <= (1 + WIDE[text]) * len(graph.ordered([drift]))
