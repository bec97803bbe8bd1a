"""What the Vlasov-Poisson form needs of a problem, and what it has no use for."""

import math

import torch

from solver.problem.document import Document, Path
from solver.problem.model import Problem
from solver.problem.wording import counted, quote
from solver.validation.places import axis_path
from solver.validation.probes import Probes
from solver.validation.support import NEGATIVE_ROUNDING

POINTS = 16384
# u at a side of the velocity box may be this share of its peak. The job warns of less.
CUT_OFF = 0.02
# Verlet's steps are stable up to this many radians of a plasma oscillation.
STABLE = 2.0
# Each step is stored, and a radian takes several.
MAX_RADIANS, STEPS_PER_RADIAN = 2000.0, 5
# The least that a step with its error estimates takes, and a saved time with its fit.
SECONDS_PER_STEP, SECONDS_PER_SAVED_TIME = 0.012, 0.15

_FORM = "the form 'vlasov-poisson'"
_UNUSED: dict[Path, str] = {
    ("equation", "velocity"): "the velocity is (v, E), and E comes from u",
    ("equation", "foot"): "the characteristics depend on u",
    ("equation", "diffusion"): "there are no collisions",
    ("equation", "decay"): "there is no decay",
    ("equation", "source"): "there is no source",
    ("domain", "inside"): "the domain is a box",
    ("boundary",): "positions are periodic, and u must be near 0 at the ends of the velocities",
    ("level_set",): "u is a distribution, which is never negative",
    ("solver", "diffusion_order"): "there is no diffusion",
    ("solver", "boundary_enforcement"): "there are no boundary conditions",
}


def check_form(document: Document, problem: Problem) -> None:
    """Check the axes and the fields of a problem against its form."""
    settings = problem.settings
    if not problem.kinetic:
        if settings.poisson is not None and document.sound("equation", "form"):
            document.report(
                ("solver", "poisson"), f"Only {_FORM} has a Poisson equation. Remove it."
            )
        return
    for path, reason in _UNUSED.items():
        if document.get(*path):
            document.report(path, f"In {_FORM}, {reason}. Remove '{path[-1]}'.")
    for field, allowed in (("method", "nsl"), ("direction", "backward")):
        if (value := getattr(settings, field)) not in (None, allowed):
            detail = f"{quote(value)} does not cover {_FORM}. Give '{allowed}', or leave it out."
            document.report(("solver", field), detail)
    if settings.sampling == "zero-set":
        document.report(("solver", "sampling"), "A distribution has no zero set. Leave this out.")
    if document.sound("domain", "axes"):
        _check_axes(document, problem)


def _check_axes(document: Document, problem: Problem) -> None:
    domain = problem.domain
    if domain.dimension not in (2, 4):
        document.reject(
            ("domain", "axes"),
            f"There {'is' if domain.dimension == 1 else 'are'} "
            f"{counted(domain.dimension, 'axis', 'axes')}, but {_FORM} takes positions and then as "
            "many velocities. Give two axes (x, v) or four (x, y, vx, vy).",
        )
        return
    for axis in range(domain.dimension // 2):
        if not domain.periodic[axis]:
            document.report(
                (*axis_path(domain, axis), "periodic"),
                f"The position {quote(domain.names[axis])} must be periodic, as the field is found "
                'on a periodic box. Set "periodic": true, and list positions before velocities.',
            )


def check_distribution(document: Document, problem: Problem, probes: Probes) -> None:
    """Check that u is a distribution that fits its box, and that steps can follow its plasma."""
    if not document.sound("initial") or problem.domain.inside is not None:
        return
    domain, d = problem.domain, problem.domain.dimension // 2
    points = torch.cat([domain.sample(POINTS, 0), probes.closure.points])
    values = problem.initial(0.0, points).nan_to_num(0.0)
    peak = float(values.abs().max())
    if values.min() < -NEGATIVE_ROUNDING * peak:
        detail = f"A distribution cannot be negative, but this falls to {float(values.min()):.3g}."
        document.report(("initial",), f"{detail} Keep a perturbation's amplitude at or below 1.")
        return
    if not peak:
        document.report(
            ("initial",), "This is 0 at every sampled point. Fit the box to the plasma."
        )
        return
    for (axis, side), face in probes.faces.items():
        edge = float(problem.initial(0.0, face.points).nan_to_num(0.0).max())
        if axis >= d and edge > CUT_OFF * peak and all(domain.periodic[:d]):
            document.report(
                (*axis_path(domain, axis), ("min", "max")[side]),
                f"The velocity box cuts the distribution off: at this end of "
                f"{quote(domain.names[axis])}, u is {edge / peak:.2g} of its peak. Widen it to "
                "about six thermal speeds beyond each beam.",
            )
    if document.sound("time"):
        widths = math.prod(domain.high[axis] - domain.low[axis] for axis in range(d, 2 * d))
        _check_steps(document, problem, math.sqrt(max(float(values[:POINTS].mean()), 0) * widths))


def _check_steps(document: Document, problem: Problem, frequency: float) -> None:
    radians, steps = frequency * problem.end, problem.settings.steps
    if radians > MAX_RADIANS:
        document.report(
            ("time", "end"),
            f"The plasma frequency, the root of the mean density, is {frequency:.3g}, and a solve "
            f"covers up to {MAX_RADIANS:,.0f} times its inverse. Shorten the run, or use plasma "
            "units, in which the density is near 1.",
        )
    elif steps is not None and radians > STABLE * steps:
        document.report(
            ("solver", "steps"),
            f"Steps this long are unstable at the plasma frequency of {frequency:.3g}. Give well "
            f"over {math.ceil(radians / STABLE)}, or leave 'steps' out.",
        )
    else:
        _check_budget(document, problem, steps or math.ceil(STEPS_PER_RADIAN * radians))


def _check_budget(document: Document, problem: Problem, steps: int) -> None:
    saved = len(problem.saved_times)
    needed = SECONDS_PER_STEP * steps + SECONDS_PER_SAVED_TIME * saved
    if needed > max(problem.settings.max_seconds, 1):
        document.report(
            ("solver", "max_seconds"),
            f"{steps:,} steps and {saved:,} saved times need well over {needed:,.0f} s. Allow "
            "more, or ask for fewer. The energies are given at every step, saved or not.",
        )
