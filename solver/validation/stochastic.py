"""What the forms `fokker-planck` and `backward` need of a problem, and have no use for."""

import math

import numpy as np

from solver.names import owner
from solver.problem.columns import read_variables
from solver.problem.document import Document, Path
from solver.problem.domain import face_keys
from solver.problem.dynamics import Dynamics
from solver.problem.formulas.derivatives import is_zero
from solver.problem.model import Problem
from solver.problem.wording import quote
from solver.validation.box import OPEN_PARAMETER
from solver.validation.densities import check_density_support
from solver.validation.steady import check_time
from solver.validation.stochastic_values import check_stochastic_values

# What typing a correlation to eight digits may cost each of its entries.
CORRELATION_ROUNDING = 1e-7

_CORRELATION, _STEADY = ("equation", "correlation"), ("time", "steady")
_UNUSED: dict[Path, str] = {
    ("equation", "velocity"): "Give the b of dX = b dt + sigma dW as 'drift'.",
    ("equation", "diffusion"): "Give the sigma of dX = b dt + sigma dW as 'noise': sqrt(2*D).",
    ("equation", "capacity"): "Divide the other terms by it.",
    ("equation", "point_sources"): "Remove it.",
    ("equation", "foot"): "Remove it.",
    ("level_set",): "Remove it.",
    **{
        ("solver", name): "It is a setting of the forms on a box. Remove it."
        for name in ("targets", "diffusion_order", "direction", "nodes", "sampling", "poisson")
    },
    ("solver", "boundary_enforcement"): "The paths themselves meet the boundary. Remove it.",
}
_UNUSED_BY_FORM: dict[str, dict[Path, str]] = {
    "fokker-planck": {
        ("terminal",): "Give the density at the start as 'initial'.",
        ("equation", "decay"): "A density keeps its mass. Remove it, or use 'conservative'.",
        ("equation", "source"): "A density keeps its mass. Remove it, or use 'conservative'.",
    },
    "backward": {("initial",): "Give u at 'time.end' as 'terminal'."},
}
_CONDITIONS = {
    "fokker-planck": ("no-flux", "which reflects the paths"),
    "backward": ("dirichlet", "which stops the paths and pays its 'value'"),
}
# Writing out a default, as a client that fills in the schema does, asks for nothing.
_DEFAULTS = {
    "diffusion": 0,
    "capacity": 1,
    "point_sources": [],
    "level_set": False,
    "decay": 0,
    "source": 0,
}


def check_stochastic(document: Document, problem: Problem) -> None:
    """Check a problem with stochastic dynamics, apart from what only its solver knows."""
    assert problem.dynamics is not None
    _check_fields(document, problem)
    check_time(document, problem)
    _check_ranges(document, problem)
    _check_boundary(document, problem)
    _check_correlation(document, problem.dynamics)
    if document.sound("domain") and document.sound("parameters"):
        check_stochastic_values(document, problem, problem.dynamics)
    if problem.form == "fokker-planck":
        check_density_support(document, problem, problem.dynamics)
    if problem.steady and document.sound("equation") and document.sound("boundary"):
        _check_steady(document, problem, problem.dynamics)


def _check_fields(document: Document, problem: Problem) -> None:
    form = f"The form {quote(problem.form)}"
    for path, mend in (_UNUSED | _UNUSED_BY_FORM[problem.form]).items():
        if document.get(*path) not in (None, _DEFAULTS.get(str(path[-1]))):
            document.reject(path, f"{form} has no '{path[-1]}'. {mend}")
    if problem.domain.coordinates != "cartesian":
        detail = f"{form} takes Cartesian axes. Put the terms of others into 'drift' and 'noise'."
        document.reject(("domain", "coordinates"), detail)
    if (method := problem.settings.method) != "nsl":
        detail = f"{form} is not covered by {quote(method)}. Give 'nsl', or leave it out."
        document.report(("solver", "method"), detail)


def _check_ranges(document: Document, problem: Problem) -> None:
    domain, known = problem.domain, problem.domain.of_interest
    for variable in read_variables(document):
        path, columns = variable.path, variable.columns
        for field, ends in (("min", domain.low), ("max", domain.high)):
            if all(math.isfinite(ends[column]) for column in columns):
                continue
            if not variable.is_axis:
                document.reject((*path, field), OPEN_PARAMETER)
            elif domain.periodic[columns.start]:
                detail = "A periodic axis cannot be open. Give a finite end, or remove 'periodic'."
                document.reject((*path, field), detail)
    if problem.form != "backward" or not document.sound("domain"):
        return
    axes = range(domain.dimension)
    lacking = [domain.names[i] for i in axes if math.isinf(known.high[i] - known.low[i])]
    if names := list(dict.fromkeys(map(owner, lacking))):
        example = ", ".join(f'"{name}": [min, max]' for name in names[:3])
        document.reject(
            ("domain", "interest"),
            "An open axis needs a range of interest: the starts for which u is wanted. Add "
            f"{example}{', ...' * (len(names) > 3)} to 'domain.interest'.",
        )


def _check_boundary(document: Document, problem: Problem) -> None:
    domain, (wanted, meaning) = problem.domain, _CONDITIONS[problem.form]
    keys = {
        key for face in problem.faces if domain.has_area(face) for key in face_keys(domain, face)
    }
    keys |= {"wall"} if domain.inside is not None else set()
    for path in document.children("boundary"):
        if document.get(*path, "type") is None:
            continue
        if document.sound("domain") and not (path[-1] in keys or (path[-1] == "default" and keys)):
            detail = "An open end takes no condition. Remove this, or give the axis a finite end."
            document.reject(path, detail)
        elif document.get(*path, "type") != wanted:
            detail = f"The form {quote(problem.form)} takes only '{wanted}', {meaning}."
            document.reject((*path, "type"), f"{detail} A face that no path reaches needs nothing.")


def _check_correlation(document: Document, dynamics: Dynamics) -> None:
    given, matrix, count = document.get(*_CORRELATION), dynamics.correlation, dynamics.wiener
    if given in (None, 0) or not document.sound("equation", "noise"):
        return
    if dynamics.noiseless or (count == 1 and not isinstance(given, list)):
        reason = "There is no noise" if dynamics.noiseless else "The noise has one column"
        document.reject(_CORRELATION, f"{reason}, so nothing is correlated. Remove this.")
    elif matrix is not None and (fault := _correlation_fault(matrix)):
        entry, detail = fault
        written_out = isinstance(given, list) and all(len(row) == count for row in given)
        document.reject((*_CORRELATION, *entry * written_out), detail)


def _correlation_fault(matrix: np.ndarray) -> tuple[tuple[int, ...], str] | None:
    count = len(matrix)
    for wrong, rule in (
        (np.diag(abs(matrix.diagonal() - 1)), "The diagonal of a correlation is 1"),
        (abs(matrix) - 1, "A correlation lies between -1 and 1"),
        (abs(matrix - matrix.T), "A correlation is symmetric"),
    ):
        if len(places := np.argwhere(wrong > CORRELATION_ROUNDING)):
            i, j = places[0].tolist()
            found = f"row {i + 1} has {matrix[i, j]:.8g} in column {j + 1}"
            return (i, j), f"{rule}, but {found}. Mend that. Volatilities belong in 'noise'."
    if (least := np.linalg.eigvalsh(matrix)[0]) < -count * CORRELATION_ROUNDING:
        return (), (
            f"No {count} noises can be correlated like this: the matrix has the eigenvalue "
            f"{least:.3g}. Make it positive semi-definite, by moving its entries towards 0. One "
            f"number for every pair must be at least {-1 / (count - 1):.4g}."
        )
    return None


def _check_steady(document: Document, problem: Problem, dynamics: Dynamics) -> None:
    """Refuse what shows in the formulas to have no steady state, or many."""
    domain = problem.domain
    if problem.form == "backward":
        if problem.conditions or problem.decay is not None or problem.nonlinear:
            return
        cause = "Nothing ends a path, so nothing fixes the level of u"
        mend = "Add 'decay' or a 'dirichlet' condition, or solve in time from 'terminal'."
    elif dynamics.noiseless:
        cause = "Without noise there is no steady density, or there are many"
        mend = "Add 'noise', or solve in time from 'initial'."
    elif is_zero(dynamics.drift_formula.node) and dynamics.additive and not domain.bounded:
        if domain.inside is not None:
            return
        cause = "With no drift a density spreads along an open axis for ever"
        mend = "Add a 'drift' that confines it, or solve in time from 'initial'."
    else:
        return
    document.report(_STEADY, f"{cause}. {mend}")
