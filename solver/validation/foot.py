"""Checks a closed-form foot against characteristics integrated from the velocity."""

import torch
from torch import Tensor

from solver.problem.document import Document
from solver.problem.formulas import graph
from solver.problem.formulas.formula import FormulaList
from solver.problem.model import Problem
from solver.validation.places import component_path
from solver.validation.probes import Probe

POINTS = 256
# The steps tried run from the whole span of time down to this power of ten of it.
SHORTEST_STEP_EXPONENT = -4
# Relative to the path's length. It lets through constants that are typed to five digits.
AGREEMENT = 1e-4
# Relative to the coordinates' size.
ROUNDING = 1e-12
# An integration is believed to this many times its change when its steps are halved.
ERROR_MARGIN = 4.0
# That estimate can fail by chance across a jump in the velocity, so a few points may disagree.
EXCUSED_SHARE = 0.02
MAX_SUBSTEPS = 32
# Substeps times operations: a long velocity gets fewer substeps, which keeps the check quick.
WORK_BUDGET = 10_000
TABLE_CALL_COST = 100


def cost_of(formulas: FormulaList) -> int:
    """Count the operations of one evaluation."""
    nodes = graph.ordered(formula.node for formula in formulas)
    return sum(TABLE_CALL_COST if node.lookup else 1 for node in nodes)


def check_foot(document: Document, problem: Problem, interior: Probe) -> None:
    """Compare on the characteristics that stay in the domain, modulo the periods."""
    if problem.foot is None:
        return
    domain, axes = problem.domain, problem.domain.dimension
    points = interior.points[:POINTS]
    dt = problem.end * torch.logspace(SHORTEST_STEP_EXPONENT, 0, POINTS, dtype=torch.float64)
    probe = Probe(dt + interior.times[:POINTS] * (1 - dt / problem.end), points)
    given = problem.foot(probe.times, points, dt=dt)

    low, high = points.new_tensor(domain.low[:axes]), points.new_tensor(domain.high[:axes])
    size, periodic = high - low, torch.tensor(domain.periodic[:axes])
    substeps = min(max(WORK_BUDGET // cost_of(problem.velocity), 1), MAX_SUBSTEPS)
    wrong = torch.ones_like(given, dtype=torch.bool)
    # Where the velocity is not periodic on a periodic axis, a foot may follow it wrapped or not.
    wraps = any(domain.periodic[column] for column in problem.velocity.columns)
    for wrap in {False, wraps}:
        coarse, _, _ = _integrate(problem, probe, dt, substeps, wrap)
        fine, travel, stayed = _integrate(problem, probe, dt, 2 * substeps, wrap)
        gap = (given - fine) / size
        gap = torch.where(periodic, gap - gap.round(), gap).abs()
        allowed = (AGREEMENT * travel + ERROR_MARGIN * (fine - coarse).abs()) / size
        allowed = allowed.amax(dim=1, keepdim=True) + ROUNDING * (high.abs() + low.abs()) / size
        wrong &= stayed[:, None] & allowed.isfinite() & ~(gap <= allowed)

    for axis, rows in enumerate(wrong.T):
        if rows.sum() > EXCUSED_SHARE * stayed.sum() or not given[rows, axis].isfinite().all():
            row = int(rows.nonzero()[-1])
            place = probe.describe(row, domain, frozenset(range(len(domain.names))), timed=True)
            document.reject(
                component_path(document, ("equation", "foot"), domain, axis),
                f"This disagrees with the velocity{place}, dt = {float(dt[row]):.6g}: it gives "
                f"{float(given[row, axis]):.6g}, not {float(fine[row, axis]):.6g}. Give where the "
                "point at time t was at t - dt, for any dt, or leave 'foot' out.",
            )


def _integrate(
    problem: Problem, probe: Probe, dt: Tensor, substeps: int, wrap: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Run RK4 backwards: the feet (N, d), the distances run (N, d), which stayed inside (N,)."""
    domain = problem.domain
    x, parameters = probe.points[:, : domain.dimension], probe.points[:, domain.dimension :]
    h = -dt / substeps

    def move(t: Tensor, position: Tensor) -> Tensor:
        points = torch.cat([position, parameters], dim=1)
        return h[:, None] * problem.velocity(t, domain.wrap(points) if wrap else points)

    travel, visited = torch.zeros_like(x), []
    for substep in range(substeps):
        t = probe.times + substep * h
        k1 = move(t, x)
        k2 = move(t + h / 2, x + k1 / 2)
        k3 = move(t + h / 2, x + k2 / 2)
        k4 = move(t + h, x + k3)
        x = x + (k1 + 2 * k2 + 2 * k3 + k4) / 6
        travel += k2.abs()
        visited.append(torch.cat([x, parameters], dim=1))
    return x, travel, domain.contains(torch.cat(visited)).reshape(substeps, -1).all(dim=0)
