"""What the solver of densities cannot do right, and when it would do better than a box."""

import math
from dataclasses import replace

from solver.problem.box import Box
from solver.problem.document import Document, Path
from solver.problem.domain import Domain
from solver.problem.dynamics import Dynamics
from solver.problem.formulas.expansion import expanded, expanded_size
from solver.problem.formulas.formula import Formula
from solver.problem.formulas.graph import Node
from solver.problem.jumps import Jump, first_jump, may_jump
from solver.problem.model import Problem
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import Sampler
from solver.tensors import Random
from solver.transport.random_paths import variances

# A network reads all products of two axes, and its Gram matrix must fit in a gigabyte.
MOST_AXES, MOST_LAYERS, MOST_UNITS = 48, 2, 64
MOST_PATHS = 500_000
# Nothing says where on an open axis a density lies, so jumps are sought within these distances.
REACHES = (1.0, 1e-3, 30.0, 1e3)
# A formula with more operations than this is not searched. The particle counts still check it.
MOST_SEARCHED = 2000
# A blob is narrow if it fills less than this share of its box. Grids serve fewer axes well.
NARROW, FEWEST_AXES, POINTS = 1e-3, 3, 4096
WRITE_A_DENSITY = (
    "'initial' is a narrow positive blob in a large box, which the form 'fokker-planck' follows "
    "far better. Give that as 'equation.form', with 'velocity' as 'drift' and sqrt(2*D) as 'noise' "
    '(add div(D) to the drift if D varies). Open the axes with "-inf" and "inf", and remove '
    "'boundary'."
)

_CHOSEN = "The network of a density chooses this itself. Leave it out."
_UNUSED: dict[Path, str] = {
    ("domain", "inside"): "A density takes no wall, only faces. Remove this, and push paths back "
    "with a steep 'drift' where the wall was.",
    ("domain", "interest"): "The tolerance of a density holds wherever it has mass, and queries "
    "answer anywhere. Remove this.",
    ("solver", "network", "activation"): _CHOSEN,
    ("solver", "network", "residual"): _CHOSEN,
}


def check_density_support(document: Document, problem: Problem, dynamics: Dynamics) -> None:
    """Refuse the features, sizes and settings that the form `fokker-planck` does not take."""
    settings = problem.settings
    for path, detail in _UNUSED.items():
        if document.get(*path) not in (None, {}):
            document.report(path, detail)
    if settings.optimizer == "adam":
        document.report(("solver", "optimizer"), _CHOSEN)
    if settings.network.positive is False:
        detail = "A density is never negative. Leave this out."
        document.report(("solver", "network", "positive"), detail)
    if len(layers := settings.network.layers or [0]) > MOST_LAYERS or max(layers) > MOST_UNITS:
        document.report(
            ("solver", "network", "layers"),
            f"A density takes up to {MOST_LAYERS} layers of up to {MOST_UNITS} units. Give fewer, "
            "or leave this out.",
        )
    if (settings.points or 0) > MOST_PATHS:
        detail = f"A density takes up to {MOST_PATHS:,} paths in one fit. Give fewer."
        document.report(("solver", "points"), detail)
    if not (document.sound("domain") and document.sound("equation")):
        return
    if dynamics.dimension > MOST_AXES and not (dynamics.affine and dynamics.additive):
        document.report(
            ("domain", "axes"),
            f"A density may have more than {MOST_AXES} axes only if its drift is linear and its "
            "noise depends on no axis. Use fewer axes.",
        )
    elif document.sound("parameters") and document.sound("time"):
        _check_jumps(document, problem, dynamics)


def _check_jumps(document: Document, problem: Problem, dynamics: Dynamics) -> None:
    """The equation differentiates b once and A twice, so a jump would be a source on a surface."""
    spread = variances(dynamics.noise_formula.node, dynamics.correlation)
    for field, what, node in (
        ("noise", "This jumps", spread),
        ("noise", "This has a kink", dynamics.correction),
        ("drift", "This jumps", dynamics.drift_formula.node),
    ):
        if jump := _jump_of(problem, node):
            document.report(
                ("equation", field),
                f"{what} at {jump.place}. The equation of a density differentiates it there, which "
                f"is not supported. Instead, {jump.mend}.",
            )
            return


def _jump_of(problem: Problem, vector: Node) -> Jump | None:
    """Search each entry of a vector along its own axis."""
    domain, switches = problem.domain, may_jump(vector)
    axes = [axis for axis in range(domain.dimension) if switches or domain.periodic[axis]]
    if not axes or expanded_size(vector) > MOST_SEARCHED:
        return None
    entries = expanded(vector)
    searched = [(Formula(entries[axis]), axis) for axis in axes]
    boxes = (_closed(domain, reach) for reach in REACHES[: 1 if domain.bounded else None])
    jumps = (first_jump(replace(problem, domain=box), searched) for box in boxes)
    return next(filter(None, jumps), None)


def _closed(domain: Domain, reach: float) -> Domain:
    """Close each open end, this far from the other end or from 0."""
    low, high = list(domain.low), list(domain.high)
    for axis, (start, stop) in enumerate(zip(domain.low, domain.high, strict=True)):
        anchor = next((end for end in (start, stop) if math.isfinite(end)), 0.0)
        low[axis] = start if math.isfinite(start) else anchor - reach
        high[axis] = stop if math.isfinite(stop) else anchor + reach
    return replace(domain, low=tuple(low), high=tuple(high))


def density_advice(problem: Problem) -> list[str]:
    """Advise the form `fokker-planck` for a `conservative` problem that is a narrow density."""
    domain = problem.domain
    sourced = problem.source or problem.decay or problem.nonlinear or problem.steady
    fed = any(condition.value.constant != 0 for condition in problem.conditions)
    if (
        not problem.conservative
        or sourced
        or fed
        or domain.inside
        or domain.dimension < FEWEST_AXES
    ):
        return []
    box, rng = Box(domain), Random(0)
    sample = Sampler(box, narrow_features(problem.initial, 0.0, box, rng)).draw(POINTS, None, rng)
    values, weights = problem.initial(0.0, sample.points), sample.weights / sample.weights.sum()
    narrow = (weights @ values) ** 2 < NARROW * (weights @ values.square())
    return [WRITE_A_DENSITY] if narrow and values.min() >= 0 else []
