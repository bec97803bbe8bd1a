"""Solved problems: their files, their values at any time, and their errors."""

from solver.solution.evaluation import evaluate
from solver.solution.files import bundle

__all__ = ["bundle", "evaluate"]
