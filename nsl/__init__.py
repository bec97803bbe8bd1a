"""Solve advection-diffusion equations in this process, or through a service.

    solution = nsl.solve("pulse-1d", tolerance=1e-4)
    solution([[1.0]], time=0.5)
    solution.save("pulse.safetensors")

Each name loads on first use, since torch takes seconds to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from nsl.shadowing import check_not_shadowed

check_not_shadowed("app", "solver")

if TYPE_CHECKING:
    from app import __version__
    from app.client import Client
    from nsl.loading import load
    from nsl.solution import Solution
    from nsl.solving import solve
    from nsl.warning import AccuracyWarning
    from solver.errors import BreakdownError, InvalidInputError, NslError, SolveError
    from solver.examples import load as example
else:
    _HOMES = {
        "AccuracyWarning": "nsl.warning:AccuracyWarning",
        "BreakdownError": "solver.errors:BreakdownError",
        "Client": "app.client:Client",
        "InvalidInputError": "solver.errors:InvalidInputError",
        "NslError": "solver.errors:NslError",
        "Solution": "nsl.solution:Solution",
        "SolveError": "solver.errors:SolveError",
        "__version__": "app:__version__",
        "example": "solver.examples:load",
        "load": "nsl.loading:load",
        "solve": "nsl.solving:solve",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        # Again, as a notebook may have changed its folder. Only the client needs `worker`.
        check_not_shadowed("app", "solver", *(["worker"] if name == "Client" else []))
        module, attribute = _HOMES[name].split(":")
        value = globals()[name] = getattr(import_module(module), attribute)
        return value

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AccuracyWarning",
    "BreakdownError",
    "Client",
    "InvalidInputError",
    "NslError",
    "Solution",
    "SolveError",
    "__version__",
    "example",
    "load",
    "solve",
]
