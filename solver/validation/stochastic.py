"""What the forms `fokker-planck` and `backward` need of a problem, and have no use for."""

from solver.problem.document import Document
from solver.problem.model import Problem


def check_stochastic(document: Document, problem: Problem) -> None:
    """Check the fields of a problem with stochastic dynamics."""
    for field in ("velocity", "diffusion", "capacity", "point_sources", "foot"):
        if document.get("equation", field) is not None:
            detail = f"The form '{problem.form}' has no '{field}'. Remove it."
            document.report(("equation", field), detail)
