"""Periodic axes. Paths run on past their ends, so the formulas must repeat there."""

from dataclasses import replace

import torch

from solver.problem import Formula, Problem
from solver.problem.dynamics import Dynamics
from solver.problem.formulas import graph
from solver.problem.formulas.formula import ArrayFormula
from solver.problem.formulas.graph import Node, apply
from solver.problem.model import Condition
from solver.transport.random_paths import beside, with_axes

PROBES = 256


def unrolled(problem: Problem) -> Problem:
    """Wrap the periodic axes in each formula that does not repeat by itself."""
    if not any(problem.domain.periodic):
        return problem
    assert problem.dynamics is not None

    def scalar(formula: Formula | None) -> Formula | None:
        return None if formula is None else Formula(_repeating(problem, formula.node))

    def condition(given: Condition | None) -> Condition | None:
        return given and replace(given, value=Formula(_repeating(problem, given.value.node)))

    moving = problem.dynamics.drift_formula, problem.dynamics.noise_formula
    drift, noise = (_repeating(problem, formula.node) for formula in moving)
    return replace(
        problem,
        domain=replace(problem.domain, inside=scalar(problem.domain.inside)),
        dynamics=Dynamics(drift, noise, problem.dynamics.correlation),
        terminal=scalar(problem.terminal),
        source=scalar(problem.source),
        decay=scalar(problem.decay),
        faces={face: condition(given) for face, given in problem.faces.items()},
        wall=condition(problem.wall),
    )


def _repeating(problem: Problem, node: Node) -> Node:
    """A formula is left as it is where it can be, as `mod` would hide that it is smooth."""
    domain, d = problem.domain, problem.domain.dimension
    low, high = (torch.tensor(ends, dtype=torch.float64) for ends in (domain.low, domain.high))
    periodic = torch.tensor(domain.periodic)
    points = domain.of_interest.sample_box(PROBES, 0)
    turns = (1e3 * points).floor() % 3 - 1
    ahead = points + torch.where(periodic, (high - low) * turns, 0.0)
    # Any values do for u and its gradient.
    unknowns, formula = points.new_full((PROBES, 1 + d), 0.5), ArrayFormula(node)
    here, there = (formula(problem.end / 3, beside(x, unknowns)) for x in (points, ahead))
    if (here - there).abs().max() <= 1e-9 * here.abs().max():
        return node
    starts, sizes = (graph.array(x[:d].where(periodic[:d], 1.0).numpy()) for x in (low, high - low))
    axes = graph.columns(0, d)
    laps = apply("floor", apply("div", apply("sub", axes, starts), sizes))
    back = apply("mul", laps, apply("mul", sizes, graph.array(periodic[:d].double().numpy())))
    return with_axes(node, apply("sub", axes, back))
