"""Problems: their format, their formulas and their domain."""

from importlib import import_module
from typing import TYPE_CHECKING

from solver.problem.limits import Limits
from solver.problem.spec import ProblemSpec, SolverSettings

if TYPE_CHECKING:
    from solver.problem.build import compile_problem
    from solver.problem.domain import Domain
    from solver.problem.formulas.formula import Formula, FormulaList
    from solver.problem.model import Condition, Problem
    from solver.validation.parse import parse_problem
else:
    # These need torch, which takes seconds to import, so they load on first use.
    _HOMES = {
        "Condition": "problem.model",
        "Domain": "problem.domain",
        "Formula": "problem.formulas.formula",
        "FormulaList": "problem.formulas.formula",
        "Problem": "problem.model",
        "compile_problem": "problem.build",
        "parse_problem": "validation.parse",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"solver.{_HOMES[name]}"), name)


__all__ = [
    "Condition",
    "Domain",
    "Formula",
    "FormulaList",
    "Limits",
    "Problem",
    "ProblemSpec",
    "SolverSettings",
    "compile_problem",
    "parse_problem",
]
