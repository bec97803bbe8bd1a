"""How a problem calls its tables, found before their data are at hand."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from solver.problem.build import build
from solver.problem.coupling import uses_state
from solver.problem.document import Document
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.graph import Node
from solver.problem.limits import Limits
from solver.problem.model import Problem

POINTS = 4096
# Samples may miss the extremes of a formula. Its range is widened by this share at each end.
WIDENING = 0.01


@dataclass(frozen=True)
class Argument:
    """One argument of a table, over all the calls."""

    name: str | None
    """The one axis that it follows, or else `t`, or else the one parameter."""
    low: float = -math.inf
    high: float = math.inf


def table_arguments(
    content: Mapping[str, Any], limits: Limits
) -> tuple[Problem, dict[str, list[Argument]]]:
    """Compile a problem without its tables, and describe the arguments of those that it calls."""
    document = Document({**content, "tables": {name: {} for name in content["tables"]}})
    for path in document.children("tables"):
        document.spoil(path)
    calls: dict[str, list[Sequence[Node | None]]] = defaultdict(list)
    problem = build(document, limits, lambda name, nodes: calls[name].append(nodes))
    document.raise_faults()
    # Calls with too few or too many arguments are refused later, once the table is known.
    return problem, {
        name: [_described(problem, nodes) for nodes in zip(*found, strict=False)]
        for name, found in calls.items()
    }


def _described(problem: Problem, nodes: Sequence[Node | None]) -> Argument:
    domain = problem.domain
    formulas = FormulaList(Formula(node) for node in nodes if node and not node.uses_step)
    if uses_state(problem, formulas):  # no range of the solution is known beforehand
        return Argument(None)
    axes = [domain.names[i] for i in formulas.columns if i < domain.dimension]
    names = axes or ["t"] * formulas.uses_time or [domain.names[i] for i in formulas.columns]
    name = names[0] if len(names) == 1 else None
    if len(formulas) < len(nodes):
        return Argument(name)
    points = domain.sample_box(POINTS, 0)
    low, high = points.new_tensor(domain.low), points.new_tensor(domain.high)
    times = torch.linspace(0, problem.end, POINTS, dtype=torch.float64)
    corners = torch.where(points - low < high - points, low, high)
    values = torch.cat([formulas(times, points), formulas(times, corners)])
    if not values.isfinite().all():
        return Argument(name)
    least, most = float(values.min()), float(values.max())
    spare = WIDENING * (most - least) * any(formula.node.arguments for formula in formulas)
    return Argument(name, least - spare, most + spare)
