"""The scalar parts of a problem's formulas, such as `a @ x` or `sum(x^2)`, as inputs of a network.

If a payoff depends on many axes through a few sums, u nearly does so too: through those sums, and
through how fast they drift and spread. All are smooth, so that a network of them has a curvature.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from solver.expectations.stops import covariation
from solver.expectations.survey import formulas_of
from solver.problem import Formula, Problem
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.derivatives import along
from solver.problem.formulas.expansion import expanded_size
from solver.problem.formulas.formula import ArrayFormula
from solver.problem.formulas.graph import Node, apply, constant
from solver.transport.random_paths import Time

# With fewer axes than this, a network finds any sum by itself.
FEWEST_AXES = 3
MOST_PARTS, MOST_FEATURES = 5, 8
# Files hold features as operations on scalars, and exports take a few milliseconds for each.
MOST_OPERATIONS = 4000
# A feature is left out if the earlier ones give all but this share of its variation.
NOVELTY = 0.03
# A maximum is softened over these shares of the deviation of its entries.
SOFTENINGS = (0.4, 0.12)
# This share of the whole time is added under that root, to keep its slope finite.
ROUNDED_ROOT = 0.01
_REDUCTIONS = frozenset({"sum", "matmul", "prod", "least", "greatest"})
_ROUGH = frozenset({"where", "sign", "floor", "mod", "abs", "min", "max", "lookup"})


def features_of(problem: Problem, t: Time, points: Tensor, cloud: Tensor) -> list[Node]:
    """Choose features that differ at some points. `cloud` holds points to which paths go."""
    if problem.domain.dimension < FEWEST_AXES:
        return []
    choice, sums = _Choice(problem, t, points, cloud), []
    for part in _parts(problem):
        for node in _smooth(part, cloud):
            added = len(choice.nodes) < MOST_PARTS and choice.add(node)
            if added and part.operation not in ("least", "greatest"):
                sums.append(node)
    for node in _rates(problem, sums[:2]):
        choice.add(node)
    return choice.nodes


class _Choice:
    """The features so far, with an orthogonal basis of their values."""

    def __init__(self, problem: Problem, t: Time, points: Tensor, cloud: Tensor) -> None:
        self._problem, self._t, self._points, self._cloud = problem, t, points, cloud
        self._basis = [torch.ones_like(points[:, 0]) / len(points) ** 0.5]
        self.nodes: list[Node] = []

    def add(self, node: Node) -> bool:
        """Take a feature if there is room, and it is smooth, finite and new."""
        room = MOST_OPERATIONS - sum(map(expanded_size, self.nodes))
        if len(self.nodes) == MOST_FEATURES or expanded_size(node) > room:
            return False
        if _axes(self._problem, node) < 2 or _is_rough(node):
            return False
        rest = values = Formula(node)(self._t, self._points)
        for known in self._basis:
            rest = rest - known * (known @ rest)
        new = rest.norm() > NOVELTY * (values - values.mean()).norm() + 1e-9 * values.norm()
        if not (new and Formula(node)(0.0, self._cloud).isfinite().all()):
            return False
        self._basis.append(rest / rest.norm())
        self.nodes.append(node)
        return True


def time_features(problem: Problem) -> list[Node]:
    """Return time, and about the root of the time left: a kink spreads at that pace."""
    if problem.steady:
        return []
    left = apply("sub", constant(1 + ROUNDED_ROOT), apply("div", graph.TIME, constant(problem.end)))
    return [left, apply("sqrt", left)]


def _axes(problem: Problem, node: Node) -> int:
    return (node.columns & graph.columns(0, problem.domain.dimension).columns).bit_count()


def _is_rough(root: Node) -> bool:
    nodes = graph.ordered([root])
    return root.uses_tables or any(n.operation in _ROUGH and n.arguments[0].columns for n in nodes)


def _parts(problem: Problem) -> Iterator[Node]:
    """Yield the innermost scalars that are made of a vector of the axes."""
    holding: set[Node] = set()
    for node in graph.ordered(formulas_of(problem)):
        if not holding.isdisjoint(node.arguments):
            holding.add(node)
        elif node.operation in _REDUCTIONS and not node.shape and _axes(problem, node):
            holding.add(node)
            if not node.columns >> len(problem.domain.names):  # it has no u in it
                yield node


def _smooth(part: Node, cloud: Tensor) -> Iterator[Node]:
    """Yield a sum itself, a product's logarithm, and for a maximum the logarithms of sums."""
    vector = part.arguments[0]
    if part.operation == "prod":
        yield arrays.reduced("sum", apply("log", vector))
    elif part.operation in ("least", "greatest"):
        deviation = float(ArrayFormula(vector)(0.0, cloud).std(dim=0).mean())
        for share in SOFTENINGS if deviation > 0 else ():
            width = constant(share * deviation * (1 if part.operation == "greatest" else -1))
            terms = apply("exp", apply("div", apply("sub", vector, part), width))
            excess = apply("mul", apply("log", arrays.reduced("sum", terms)), width)
            yield apply("add", excess, part)
    else:
        yield part


def _rates(problem: Problem, sums: list[Node]) -> Iterator[Node]:
    """Yield how some sums spread and drift, and then how the first one's spreading does."""
    assert problem.dynamics is not None
    drift = problem.dynamics.drift_formula.node

    def together(first: Node, second: Node) -> Node:
        full = covariation(problem, first, second)
        small = expanded_size(full) < MOST_OPERATIONS / 4
        return full if small else covariation(problem, first, second, correlated=False)

    spreads = [together(*pair) for pair in combinations_with_replacement(sums, 2)]
    yield from spreads
    yield from (along(node, drift) for node in sums)
    if sums:
        yield along(spreads[0], drift)
        yield together(sums[0], spreads[0])
