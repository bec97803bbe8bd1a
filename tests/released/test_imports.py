"""A program written against the release still finds its names."""

from importlib import import_module

RELEASED = {
    "app.cli": "cli",
    "app.client": "Client Field Job RefusedError UnreachableError UnsolvedError",
    "solver.errors": "Fault InvalidInputError NslError SolveError",
    "solver.methods": "Step solve warm_up",
    "solver.problem": "Condition Domain Formula FormulaList Limits Problem ProblemSpec "
    "SolverSettings compile_problem parse_problem",
    "solver.solution": "Solution bundle evaluate",
    "solver.steps": "Progress Step",
}


def test_every_released_import_works():
    missing = [
        f"{module}.{name}"
        for module, names in RELEASED.items()
        for name in names.split()
        if not callable(getattr(import_module(module), name, None))
    ]
    assert missing == []
