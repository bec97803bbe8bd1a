"""Checks that each point source is in the domain, and that the equation can spread it."""

import torch

from solver.problem.document import Document, Path
from solver.problem.domain import face_key
from solver.problem.model import PointSource, Problem
from solver.problem.wording import listing
from solver.validation.places import component_path
from solver.validation.probes import Probe, Probes

# In sizes of the box: a source this close to the boundary is on it.
ON_BOUNDARY = 1e-9
_SOURCES = ("equation", "point_sources")


def check_point_sources(document: Document, problem: Problem, probes: Probes) -> None:
    """Check the places of the sources, for all values of the parameters."""
    domain, d = problem.domain, problem.domain.dimension
    for path, source in zip(document.children(*_SOURCES), problem.point_sources, strict=True):
        parts = [
            (component_path(document, (*path, "at"), domain, i), at, at.uses_time)
            for i, at in enumerate(source.at)
        ]
        for place, formula, timed in [*parts, ((*path, "rate"), source.rate, False)]:
            if used := [domain.names[i] for i in sorted(formula.columns) if i < d] + ["t"] * timed:
                allowed = "the parameters" + " and t" * (place[-1] == "rate")
                document.reject(place, f"This depends on {listing(used)}. Use {allowed} only.")
        if document.sound(*path, "at"):
            _check_place(document, problem, (*path, "at"), source, probes.closure)
    if problem.point_sources and document.sound("equation", "diffusion"):
        _check_spreading(document, problem)


def _check_place(
    document: Document, problem: Problem, path: Path, source: PointSource, probe: Probe
) -> None:
    domain, d = problem.domain, problem.domain.dimension
    points = probe.points if source.at.columns else probe.points[:1]
    points = torch.cat([source.at(0.0, points), points[:, d:]], dim=1)
    if (strays := ~domain.contains(points, ON_BOUNDARY)).any():
        shown = frozenset(range(d)) | source.at.columns
        place = Probe(probe.times, points).describe(int(strays.nonzero()[0]), domain, shown, False)
        detail = f"This source lies outside the domain,{place}."
        document.reject(path, f"{detail} Move it inside, for all values of the parameters.")
        return
    for (axis, side), condition in problem.faces.items():
        gap = points[:, axis] - (domain.low, domain.high)[side][axis]
        on_face = (gap.abs() <= ON_BOUNDARY * (domain.high[axis] - domain.low[axis])).all()
        if on_face and condition is not None and condition.kind == "dirichlet":
            document.report(
                path,
                f"This source lies on '{face_key(domain, (axis, side))}', where u is fixed, so it "
                "would have no effect. Move it inside, or give that face another type.",
            )


def _check_spreading(document: Document, problem: Problem) -> None:
    """Diffusion must spread a source along every axis but one, along which a flow may do it."""
    names = problem.domain.names
    axes = range(problem.domain.dimension)
    sharp = [axis for axis in axes if problem.diffusivity(axis, axis).constant == 0]
    carried = len(sharp) == 1 and (
        not document.sound("equation", "velocity") or problem.velocity[sharp[0]].constant != 0
    )
    if sharp and not carried:
        document.report(
            _SOURCES,
            f"With no diffusion along {listing(names[axis] for axis in sharp)}, what a point "
            "source adds never fills a volume. Add 'diffusion', or spread it out in 'source'.",
        )
