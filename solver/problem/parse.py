"""The two ways from decoded JSON to a `Problem`."""

from solver.problem.build import build
from solver.problem.document import Document
from solver.problem.limits import UNLIMITED, Limits
from solver.problem.model import Problem

DEFAULT_LIMITS = Limits()


def parse_problem(document: object, limits: Limits = DEFAULT_LIMITS) -> Problem:
    """Check a problem in full, and raise `InvalidInputError` with every fault found."""
    checked = Document(document)
    problem = build(checked, limits)
    checked.raise_faults()
    return problem


def compile_problem(document: object) -> Problem:
    """Compile a problem that was accepted before, with no limits and no sampling."""
    checked = Document(document)
    problem = build(checked, UNLIMITED)
    checked.raise_faults()
    return problem
