"""From a submitted document to a `Problem`, through every check."""

from solver.networks.network import weight_count
from solver.problem.build import build
from solver.problem.coupling import is_coupled
from solver.problem.document import Document
from solver.problem.fields import field_names
from solver.problem.limits import Limits
from solver.problem.model import Problem
from solver.validation.box import check_box
from solver.validation.fill_values import check_fill_values
from solver.validation.foot import check_foot
from solver.validation.geometry import check_coordinates, check_interest
from solver.validation.kinetic import check_distribution, check_form
from solver.validation.point_sources import check_point_sources
from solver.validation.probes import Probes
from solver.validation.steady import check_level, check_time
from solver.validation.stochastic import check_stochastic
from solver.validation.support import unsupported
from solver.validation.unknowns import (
    at_the_start,
    check_coupling,
    check_unknowns,
    with_state_named,
)
from solver.validation.values import check_domain, check_values

DEFAULT_LIMITS = Limits()


def parse_problem(document: object, limits: Limits = DEFAULT_LIMITS) -> Problem:
    """Check a problem in full, and raise `InvalidInputError` with every fault found."""
    checked = Document(document)
    _refuse_files(checked)
    problem = build(checked, limits)
    check_unknowns(checked, problem)
    if is_coupled(problem):
        _check_coupled(checked, problem, limits)
    elif problem.dynamics is None:
        _check_on_box(checked, problem, limits)
    else:
        _check_settings(checked, problem, limits)
        check_fill_values(checked)
        check_interest(checked, problem.domain)
        check_stochastic(checked, problem)
    checked.raise_faults()
    return problem


def check_without_tables(document: object, limits: Limits) -> None:
    """Raise for the faults of form and size that show before any table is read."""
    checked = Document(document)
    for path in checked.children("tables"):
        checked.spoil(path)
    _check_settings(checked, build(checked, limits), limits)
    checked.raise_faults()


def _check_coupled(checked: Document, problem: Problem, limits: Limits) -> None:
    """Check each field's formulas for the values that the fields have at the start."""
    with checked.within(next(iter(field_names(checked)), None)):
        check_box(checked, problem)
    for field, name in enumerate(field_names(checked) or [None]):
        with checked.within(name):
            check_coupling(checked, problem, field)
            known = len(checked.faults)
            _check_on_box(checked, at_the_start(problem, field), limits)
            checked.faults[known:] = [with_state_named(f, problem) for f in checked.faults[known:]]


def _check_on_box(checked: Document, problem: Problem, limits: Limits) -> None:
    check_box(checked, problem)
    _check_settings(checked, problem, limits)
    check_fill_values(checked)
    check_coordinates(checked, problem.domain)
    check_interest(checked, problem.domain)
    check_time(checked, problem)
    check_form(checked, problem)
    probes = _check_samples(checked, problem)
    for fault in unsupported(problem, probes.interior.points if probes else None):
        checked.add(fault)


def _refuse_files(document: Document) -> None:
    for path in document.children("tables"):
        if document.get(*path, "file") is not None:
            document.spoil(path)
            document.report(
                (*path, "file"),
                "The service opens no file. Solve this with `nsl solve`, `nsl.solve` or the page, "
                "which read it for you, or give the table's 'coordinates' and 'values'.",
            )


def _check_settings(document: Document, problem: Problem, limits: Limits) -> None:
    settings = problem.settings
    for field in ("steps", "points", "max_seconds"):
        value, limit = getattr(settings, field), getattr(limits, field)
        if value is not None and value > limit:
            document.reject(
                ("solver", field), f"This service allows up to {limit:,.10g}. Give less."
            )
    layers = settings.network.layers if problem.dynamics is None else None
    if layers and weight_count(problem) > limits.network_weights:
        detail = f"This service allows networks of up to {limits.network_weights:,} weights."
        document.reject(("solver", "network", "layers"), f"{detail} Use smaller layers.")


def _check_samples(document: Document, problem: Problem) -> Probes | None:
    """Run the checks that need points, if the domain is sound enough to give them."""
    if document.sound("domain") and document.sound("parameters"):
        check_domain(document, problem.domain)
    if not (document.sound("domain") and document.sound("parameters")):
        return None
    # With no valid end, only the start is known to be part of the problem.
    timed = document.sound("time", "end") and not problem.steady
    probes = Probes(problem.domain, problem.end if timed else 0.0)
    check_point_sources(document, problem, probes)
    check_values(document, problem, probes)
    if problem.steady and not problem.nonlinear:
        check_level(document, problem, probes)
    if problem.kinetic:
        check_distribution(document, problem, probes)
    elif timed and document.sound("equation", "velocity") and document.sound("equation", "foot"):
        check_foot(document, problem, probes.interior)
    return probes
