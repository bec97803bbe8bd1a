"""Solved problems: their files, their values at any time, and their errors."""

from solver.solution.evaluation import Solution, evaluate
from solver.solution.files import bundle

__all__ = ["Solution", "bundle", "evaluate"]
