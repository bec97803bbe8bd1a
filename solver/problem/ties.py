"""Finding the places at which a formula's comparisons are tied, however thin their sets are.

Points here have the columns of the domain and then the time.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from solver.problem.formulas import graph
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.graph import Node
from solver.problem.formulas.operations import COMPARISONS

# Ties that one point is moved onto at once, and Newton's steps for all of them together.
MAX_TIES, MAX_STEPS = 8, 100
# Operations in all the comparisons that are followed. It keeps a search within a second.
MAX_OPERATIONS = 400


def switches_of(formula: Formula) -> list[Node]:
    """List a formula's comparisons and signs."""
    return [n for n in graph.ordered([formula.node]) if n.operation in (*COMPARISONS, "sign")]


def values_at(formulas: FormulaList, points: Tensor) -> Tensor:
    """Evaluate at points (..., columns + 1), giving (..., k)."""
    flat = points.reshape(-1, points.shape[-1])
    return formulas(flat[:, -1], flat[:, :-1]).view(*points.shape[:-1], -1)


class Ties:
    """As many of some switches as can be followed, and their `margins`, which are 0 at a tie."""

    def __init__(self, switches: Iterable[Node]) -> None:
        self.switches: list[Node] = []
        for switch in list(dict.fromkeys(switches))[:MAX_OPERATIONS]:
            if len(graph.ordered([*self.switches, switch])) <= MAX_OPERATIONS:
                self.switches.append(switch)
        self.margins = FormulaList(Formula(_margin(switch)) for switch in self.switches)

    def projected(self, points: Tensor, low: Tensor, high: Tensor, sizes: Tensor) -> Tensor:
        """Move each point onto a few ties of its own by Newton's method, within `low` and `high`.

        `sizes` are the lengths in which moves are measured. A column of size 0 stays as it is.
        """
        generator, most = torch.Generator().manual_seed(0), min(len(self.switches), MAX_TIES)
        order = torch.rand(len(points), len(self.switches), generator=generator).argsort(dim=1)
        counts = torch.randint(1, most + 1, (len(points), 1), generator=generator)
        for sweep in range(MAX_STEPS // most | 1):
            before = points
            for turn in range(most):
                step = self._step(points, order.gather(1, turn % counts), sizes)
                # A doubled step lands on a double root, as that of x^2 is. The last is single.
                points = (points - (1 + sweep % 2) * step).clamp(low, high)
            if sweep % 2 == 0 and torch.equal(points, before):
                break
        return points

    def _step(self, points: Tensor, chosen: Tensor, sizes: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            moving = points.clone().requires_grad_()
            margins = values_at(self.margins, moving).gather(1, chosen.clone())
            if not margins.requires_grad:
                return torch.zeros_like(points)
            (slopes,) = torch.autograd.grad(margins.sum(), moving)
        slopes = slopes * sizes
        step = margins.detach() * slopes / slopes.square().sum(dim=1, keepdim=True) * sizes
        return step.nan_to_num(0.0, 0.0, 0.0)


def _margin(switch: Node) -> Node:
    first, *other = switch.arguments
    return graph.apply("sub", first, *other) if other else first
