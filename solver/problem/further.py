"""Compiles further formulas, such as those of a query, with the names of an accepted problem."""

from collections.abc import Mapping

from solver.problem.document import Document
from solver.problem.formulas.formula import Formula
from solver.problem.limits import UNLIMITED, Limits
from solver.problem.model import Problem
from solver.problem.reader import Reader
from solver.problem.regions import read_domain

DEFAULT_LIMITS = Limits()


def compile_formulas(
    problem: Problem, field: str, texts: Mapping[str, str | float], limits: Limits = DEFAULT_LIMITS
) -> dict[str, Formula]:
    """Compile scalar formulas of the columns and `t`, or raise `InvalidInputError`.

    The faults of each point at /`field`/its name. The field must be none of a problem's own.
    """
    content = problem.spec.model_dump(exclude_unset=True, by_alias=True, warnings=False)
    document = Document({**content, field: dict(texts)})
    reader = Reader(document, UNLIMITED, None)
    read_domain(reader)
    reader.scope.hold_to(limits)
    formulas = {name: reader.formula((field, name)) for name in texts}
    for path in reader.nonlinear:
        document.reject(path, "This uses the solution itself. Use the axes, parameters and t only.")
    document.raise_faults()
    return formulas
