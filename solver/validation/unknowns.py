"""Where formulas may use the solution itself."""

from solver.problem.document import Document
from solver.problem.model import Problem


def check_unknowns(document: Document, problem: Problem) -> None:
    """Refuse `u` and `grad(u)` wherever no solver takes them, and stop: no point gives them."""
    allowed = [("equation", "source")] if problem.form == "backward" else []
    refused = [path for path in problem.nonlinear if path not in allowed]
    for path in refused:
        if document.sound(*path):
            document.reject(
                path,
                "This uses the solution 'u', which only the 'source' of the form 'backward' may "
                "do. Remove it, or define a 'u' of your own.",
            )
    if refused:
        document.raise_faults()
