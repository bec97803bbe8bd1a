"""Tries the formulas of a stochastic problem at points, where it is sure that they are used."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from solver.problem.document import Document, Path
from solver.problem.domain import Domain, boundary_key
from solver.problem.dynamics import Dynamics
from solver.problem.formulas import graph
from solver.problem.formulas.formula import ArrayFormula, Formula
from solver.problem.formulas.graph import Node
from solver.problem.formulas.kernels import cost
from solver.problem.formulas.logarithms import logarithm
from solver.problem.model import Problem
from solver.problem.wording import NOT_FINITE_MEND, listing
from solver.validation.coverage import check_coverage
from solver.validation.places import component_path
from solver.validation.probes import INTERIOR_POINTS, SEED, Probe
from solver.validation.support import NEGATIVE_ROUNDING
from solver.validation.values import check_domain, reject_time

# Operations that trying one formula may take: a costly one gets fewer points.
PROBE_WORK = 20_000_000
FACE_POINTS = 16
# Nothing says where on an open axis a density lies, so it is tried within these distances.
NEAREST, FURTHEST = 1e-3, 1e3


def check_stochastic_values(document: Document, problem: Problem, dynamics: Dynamics) -> None:
    """Check that formulas are finite and within their tables, and that a density is one."""
    domain, is_density = problem.domain, problem.form == "fokker-planck"
    scalars: dict[Path, Formula | None] = {
        ("equation", "decay"): problem.decay,
        ("equation", "source"): problem.source,
        ("terminal",): problem.terminal,
        ("initial",): problem.initial,
        ("exact",): problem.exact,
    }
    nodes: dict[Path, Node] = {
        ("equation", "drift"): dynamics.drift_formula.node,
        ("equation", "noise"): dynamics.noise_formula.node,
        **{path: formula.node for path, formula in scalars.items() if formula is not None},
    }
    faces = {face: condition for face, condition in problem.faces.items() if condition}
    given = document.get("boundary") or {}
    paid = {face: ("boundary", boundary_key(domain, face, given), "value") for face in faces}
    if problem.steady:
        reject_time(document, nodes | {paid[face]: c.value.node for face, c in faces.items()})
        if problem.wall is not None:
            key = "wall" if "wall" in given else "default"
            reject_time(document, {("boundary", key, "value"): problem.wall.value.node})
    if not is_density:
        check_domain(document, domain.of_interest)
        if not document.sound("domain"):
            return
    end = problem.end if document.sound("time", "end") else 0.0
    # Paths start in the region of interest. Where else they go, only a solve can tell.
    starts = Probe.spread(_points(domain if is_density else domain.of_interest), end)
    spanned = Probe.spread(_points(_spanned(domain)), end)
    unplaced = sum(
        1 << i for i, ends in enumerate(_ranges(_spanned(domain))) if math.inf in map(abs, ends)
    )
    for path, node in nodes.items():
        if document.sound(*path) and path not in problem.nonlinear:
            check_coverage(
                document, path, ArrayFormula(node), _thinned(spanned, node), domain, unplaced
            )
            _check_finite(document, domain, path, node, starts, somewhere=is_density)
    for (axis, side), condition in faces.items():
        points = starts.points[:FACE_POINTS].clone()
        points[:, axis] = (domain.low, domain.high)[side][axis]
        probe = Probe.spread(points[domain.contains(points)], end)
        if document.sound(*paid[axis, side]) and condition.value.constant is None:
            _check_finite(document, domain, paid[axis, side], condition.value.node, probe)
    if is_density and document.get("initial") is not None:
        _check_density(document, problem, starts)


def _ranges(domain: Domain) -> list[tuple[float, float]]:
    return list(zip(domain.low, domain.high, strict=True))


def _spanned(domain: Domain) -> Domain:
    """Return the domain, with each open end moved to that of the region of interest."""
    pairs = zip(_ranges(domain), _ranges(domain.of_interest), strict=True)
    ends = [[a if math.isfinite(a) else b for a, b in zip(*pair, strict=True)] for pair in pairs]
    low, high = zip(*ends, strict=True)
    return replace(domain, low=low, high=high, interest=())


def _points(domain: Domain) -> Tensor:
    """Return points of the domain. Along open axes they lie at distances of many sizes."""
    count = len(domain.names)
    unit = Domain(domain.names, count, (0.0,) * count, (1.0,) * count, (False,) * count)
    shares = unit.sample_box(INTERIOR_POINTS, SEED)
    low, high = shares.new_tensor(domain.low), shares.new_tensor(domain.high)
    sizes = NEAREST * (FURTHEST / NEAREST) ** torch.linspace(0, 1, len(shares), dtype=shares.dtype)
    # Shuffled, so that the first few points alone have distances of all sizes.
    sizes = sizes[torch.randperm(len(sizes), generator=torch.Generator().manual_seed(SEED)), None]
    beside_an_end = torch.where(low.isfinite(), low + shares * sizes, high - shares * sizes)
    along_open = torch.where(beside_an_end.isfinite(), beside_an_end, (2 * shares - 1) * sizes)
    points = torch.where((high - low).isfinite(), low + shares * (high - low), along_open)
    return points[domain.contains(points)]


def _thinned(probe: Probe, node: Node) -> Probe:
    count = PROBE_WORK // sum(map(cost, graph.ordered([node])))
    return Probe(probe.times[:count], probe.points[:count])


def _check_finite(
    document: Document,
    domain: Domain,
    path: Path,
    node: Node,
    probe: Probe,
    somewhere: bool = False,
) -> None:
    """Reject a formula that is not finite at every point, or with `somewhere` at none."""
    if not len(probe.points):
        return
    formula, probe = ArrayFormula(node), _thinned(probe, node)
    values = formula.compact(probe.times, probe.points)
    bad = ~values.isfinite()
    if not (bad.all(dim=0) if somewhere else bad).any():
        return
    row, *entry = (bad & (bad.all(dim=0) | (not somewhere))).nonzero()[0].tolist()
    if len(entry) == 1:
        path, formula_columns = (
            component_path(document, path, domain, entry[0]),
            formula[entry[0]].columns,
        )
    else:
        formula_columns = formula.columns
    which = f" for {domain.names[entry[0]]}" if entry else ""
    place = probe.describe(row, domain, formula_columns, formula.uses_time)
    detail = f"This formula is not finite{which}: it is {float(values[row, *entry])}{place}."
    document.reject(path, f"{detail} {NOT_FINITE_MEND}")


def _check_density(document: Document, problem: Problem, probe: Probe) -> None:
    domain, initial, path = problem.domain, problem.initial, ("initial",)
    used = initial.columns | (domain.inside.columns if domain.inside else frozenset())
    axes = range(domain.dimension)
    flat = [i for i in axes if math.isinf(domain.high[i] - domain.low[i]) and i not in used]
    probe = _thinned(probe, initial.node)
    values = initial(0.0, probe.points)
    # Far out, a sound formula may overflow on its way to 0, as exp(x)*exp(-x^2) does.
    undefined = values.isnan() & logarithm(initial)(0.0, probe.points).isnan()
    sizes = values.nan_to_num(0.0, 0.0, 0.0).abs()
    negative = values < -NEGATIVE_ROUNDING * (sizes.max() if len(sizes) else 0.0)
    if initial.constant == 0:
        document.reject(path, "A density needs some mass, but this is 0. Give one that is not.")
    elif flat:
        document.reject(
            path,
            f"This does not depend on {listing(domain.names[i] for i in flat)}, so on that open "
            "axis its mass is infinite. Make it fall off there, or give the axis finite ends.",
        )
    elif (wrong := undefined | negative).any():
        row = int(wrong.nonzero()[0])
        document.reject(
            path,
            f"This is {float(values[row]):.6g}{probe.describe(row, domain, initial.columns, False)}"
            ". A density is 0 or more everywhere. Where it has no mass, write where(..., ..., 0).",
        )
