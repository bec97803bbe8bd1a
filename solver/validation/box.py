"""What the forms that are solved on a box need of their domain, and have no use for."""

import math

from solver.problem.columns import read_variables
from solver.problem.document import Document, Path
from solver.problem.model import Problem
from solver.problem.spec import MAX_AXES, MAX_PARAMETERS
from solver.problem.wording import quote

OPEN_PARAMETER = "A parameter needs a finite range. Give one."
_OTHERS = "the forms 'fokker-planck' and 'backward'"
_STOCHASTIC_FIELDS: dict[Path, str] = {
    ("equation", "drift"): "Give 'velocity'",
    ("equation", "noise"): "Give 'diffusion'",
    ("equation", "correlation"): "Give a matrix as 'diffusion'",
    ("terminal",): "Give 'initial'",
}


def check_box(document: Document, problem: Problem) -> None:
    """Refuse a domain that is open or has too many columns, and stop: it cannot be sampled."""
    domain, form, count = problem.domain, quote(problem.form), len(document.faults)
    for variable in read_variables(document):
        for field, ends in (("min", domain.low), ("max", domain.high)):
            if any(math.isinf(ends[column]) for column in variable.columns):
                detail = f"Only {_OTHERS} take an open axis. Give a finite end, or change the form."
                document.reject(
                    (*variable.path, field), detail if variable.is_axis else OPEN_PARAMETER
                )
    for section, columns, most in (
        (("domain", "axes"), domain.dimension, MAX_AXES),
        (("parameters",), len(domain.names) - domain.dimension, MAX_PARAMETERS),
    ):
        if columns > most:
            document.reject(
                section,
                f"These are {columns} columns, and the form {form} takes at most {most}: it fits u "
                f"on the whole box. Give fewer, or write the problem in one of {_OTHERS}.",
            )
    if len(document.faults) > count:
        document.raise_faults()
    for path, mend in _STOCHASTIC_FIELDS.items() if document.sound("equation", "form") else ():
        if document.get(*path) is not None:
            owner = "the form 'backward'" if path == ("terminal",) else _OTHERS
            detail = f"'{path[-1]}' belongs to {owner}, not to {form}."
            document.report(path, f"{detail} {mend}, or change 'equation.form'.")
