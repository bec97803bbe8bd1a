"""What a span of time needs, and what a steady state needs in its place."""

from itertools import islice, product

import torch
from torch import Tensor

from solver.problem.document import Document, Path
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.model import Condition, Problem
from solver.validation.foot import cost_of
from solver.validation.probes import Probe, Probes

# Relative to the largest speed: what rounding leaves of a flow along a wall, or of no divergence.
STILL = 1e-9
# The corners of the parameters' box that are tried.
MAX_CORNERS = 16
# Streamlines that are followed, their steps in sizes of the box, and how many of those they take.
STREAMLINES, STRIDE, MAX_STRIDES = 64, 0.02, 2000
# Operations in the longest velocity that is followed, which keeps the check within seconds.
MAX_OPERATIONS = 250

_NEEDED: dict[Path, str] = {
    ("initial",): "u at the start, as a number, or a formula",
    ("terminal",): "u at the end, as a number, or a formula",
    ("time", "end"): "the last time",
}
_UNUSED: list[Path] = [("time", "end"), ("time", "save"), ("solver", "steps")]


def check_time(document: Document, problem: Problem) -> None:
    """Check that a problem has either a start and an end, or asks for a steady state."""
    data = ("terminal" if problem.form == "backward" else "initial",)
    if problem.steady:
        for path in (data, *_UNUSED):
            if document.get(*path) not in (None, []):
                detail = f"A steady state has no '{path[-1]}'. Remove it, or remove 'time.steady'."
                document.reject(path, detail)
        return
    for path in (data, ("time", "end")) if document.readable("time", "steady") else ():
        if document.readable(*path) and document.get(*path) is None:
            document.reject(
                path,
                f"Add the required field '{path[-1]}': {_NEEDED[path]}. Or ask for a steady "
                'state, with "time": {"steady": true}.',
            )


def check_level(document: Document, problem: Problem, probes: Probes) -> None:
    """Refuse a steady problem in which nothing fixes the level of u, for some parameters or all."""
    if not (document.sound("equation") and document.sound("boundary")):
        return
    domain, d = problem.domain, problem.domain.dimension
    corners = islice(product(*zip(domain.low[d:], domain.high[d:], strict=True)), MAX_CORNERS)
    for corner in [(), *filter(None, corners)]:
        if _floats(problem, probes, corner):
            given = ", ".join(
                f"{n} = {v:g}" for n, v in zip(domain.names[d:], corner, strict=False)
            )
            document.report(
                ("time", "steady"),
                f"Nothing fixes the level of u{f' at {given}' * bool(corner)}, so there is no "
                "steady state, or there are many. Add 'decay' or a 'dirichlet', 'robin' or "
                "'transfer' condition, or solve in time from 'initial'.",
            )
            return
    if problem.diffusion is not None or problem.decay is not None:
        return
    if cost_of(problem.velocity) > MAX_OPERATIONS:
        cause = "The velocity is too long to check that all of the flow comes from the boundary"
    elif place := _trapped(problem, probes):
        cause = f"The flow{place} does not come from the boundary"
    else:
        return
    document.report(
        ("time", "steady"),
        f"{cause}, and nothing else fixes u along a streamline. Add 'diffusion' or 'decay', or "
        "solve in time from 'initial'.",
    )


def _trapped(problem: Problem, probes: Probes) -> str | None:
    """Say where a streamline, followed backward by the midpoint rule, stays in the domain."""
    domain, d = problem.domain, problem.domain.dimension
    points, rows = probes.interior.points[:STREAMLINES], torch.arange(STREAMLINES)
    sizes = (points.new_tensor(domain.high) - points.new_tensor(domain.low))[:d]

    def moved(start: Tensor, at: Tensor, length: float) -> Tensor:
        flow = problem.velocity(0.0, at) / domain.scale_factors(0.0, at) / sizes
        way = (flow / flow.norm(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
        return domain.wrap(torch.cat([start[:, :d] - length * way * sizes, start[:, d:]], dim=1))

    for _ in range(MAX_STRIDES):
        points = moved(points, moved(points, points, STRIDE / 2), STRIDE)
        within = domain.contains(points)
        points, rows = points[within], rows[within]
        if not len(rows):
            return None
    return probes.interior.describe(int(rows[0]), domain, frozenset(range(d)), timed=False)


def _floats(problem: Problem, probes: Probes, parameters: tuple[float, ...]) -> bool:
    """Tell whether a constant can be added to u, or the equation keeps the mass of u."""
    domain, d = problem.domain, problem.domain.dimension

    def at(formula: Formula | FormulaList, probe: Probe) -> Tensor:
        points = probe.points.clone()
        points[:, d : d + len(parameters)] = points.new_tensor(parameters)
        return formula(0.0, points).nan_to_num(0.0)

    if problem.decay is not None and at(problem.decay, probes.closure).any():
        return False
    speed = at(problem.velocity, probes.closure).abs().max()
    if not speed and problem.diffusion is None:
        return True
    # Each part of the boundary, with the flow's speed across it.
    sides: list[tuple[Condition | None, Probe, Tensor]] = [
        (condition, probes.faces[face], at(problem.velocity[face[0]], probes.faces[face]))
        for face, condition in problem.faces.items()
        if domain.has_area(face)
    ]
    normals = torch.nn.functional.normalize(at(domain.wall_gradient, probes.wall), dim=1)
    sides.append((problem.wall, probes.wall, (at(problem.velocity, probes.wall) * normals).sum(1)))
    crossed = set()
    for condition, probe, across in sides:
        kind = condition.kind if condition else "neumann"
        weight = condition.coefficient if condition else None
        if (kind == "dirichlet" and len(across)) or (weight and at(weight, probe).any()):
            return False
        if (across.abs() > STILL * speed).any():
            crossed.add("total" if kind in ("flux", "no-flux") else "gradient")
    slopes = FormulaList(a.derivative(axis) for axis, a in enumerate(problem.velocity))
    stretching = at(slopes, probes.interior)
    # In curved coordinates this sum is not the divergence, so only a fluid at rest is sure.
    free = not speed or (
        domain.coordinates == "cartesian"
        and bool((stretching.sum(dim=1).abs() <= STILL * stretching.abs().max()).all())
    )
    constants_solve = (free or not problem.conservative) and "total" not in crossed
    keeps_mass = (free or problem.conservative) and "gradient" not in crossed
    return constants_solve or keeps_mass
