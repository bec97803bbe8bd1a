"""The steps of a density as one file, and back."""

import json
from collections.abc import Sequence

from solver.networks.inputs import as_program
from solver.problem import FormulaList, Problem
from solver.solution.density_files import loaded_densities, saved_densities
from solver.solution.files import problem_entries, unpacked


def density_bundle(problem: Problem, steps: Sequence[bytes]) -> bytes:
    """Join the densities of some steps into one file, which also carries the problem."""
    densities = [loaded_densities(step, problem.domain)[0] for step in steps]
    entries = problem_entries(problem)
    # With this, a reader that cannot compile formulas has u at time 0 too.
    if not (problem.steady or problem.initial.node.uses_tables):
        entries["initial"] = json.dumps(as_program(FormulaList([problem.initial])))
    return saved_densities(densities, entries)


def density_steps(problem: Problem, content: bytes) -> dict[float, bytes]:
    """Give each density of a file a file of its own, without what only the solver needs."""
    return {
        each.stop: saved_densities([each]) for each in loaded_densities(content, problem.domain)
    }


def span_start(step: bytes) -> float:
    """Return the time from which a step holds the density."""
    [entry] = json.loads(unpacked(step)[1]["networks"])
    return float(entry["density"]["start"])
