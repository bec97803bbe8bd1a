"""What queries need to know of a backward problem, whose networks answer by themselves."""

from dataclasses import replace

from solver.networks.inputs import at_time
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.problem import FormulaList, Problem
from solver.problem.box import Box


def as_queried(problem: Problem) -> Problem:
    """Return the problem on its region of interest, without the terms that only paths read."""
    return replace(problem, domain=problem.covered, faces={}, wall=None, decay=None, source=None)


def terminal_network(problem: Problem, box: Box) -> Network:
    """Return `terminal` itself, as the one input of a network that passes it on."""
    assert problem.terminal is not None
    head = Mlp((box.low.new_tensor([[0] * len(box.low) + [1, 0]]),), ("identity",))
    return Network(box, head, inputs=FormulaList([at_time(problem.terminal, problem.end)]))
