"""Keeping the mass of a closed problem.

Diffusion damps every error of a step but the one in the total mass, which would add up for ever.
"""

import math

import torch

from solver.tensors import Field
from solver.transport.step import Transport

SAMPLES, POINTS = 4, 2048
# The mass is corrected only if it has drifted by this many standard errors of its quadrature.
SIGNIFICANT = 3.0
# A larger drift is a fault that scaling would hide and not mend.
MAX_DRIFT = 0.05


class Mass:
    """Compares a field's mass with the initial condition's, by several Sobol samples."""

    def __init__(self, transport: Transport) -> None:
        problem = transport.problem
        conditions = transport.walls.given
        self._closed = (
            problem.conservative
            and problem.decay is None
            and problem.source is None
            and all(c is not None and c.kind == "no-flux" for c in conditions)
        )
        if self._closed:
            device = transport.box.low.device
            self._points = torch.cat(
                [problem.domain.sample(POINTS, s, device) for s in range(SAMPLES)]
            )
            means = [
                transport.initial(problem.domain.sample(16 * POINTS, s, device)).mean()
                for s in range(SAMPLES)
            ]
            self._initial = torch.stack(means)

    def factor(self, field: Field) -> float:
        """Return what to multiply the field by: 1, unless its mass has surely drifted."""
        if not self._closed:
            return 1.0
        means = field(self._points).view(SAMPLES, -1).mean(dim=1)
        drift = float(self._initial.mean() - means.mean())
        doubt = math.sqrt(float(means.var() + self._initial.var()) / SAMPLES)
        if not SIGNIFICANT * doubt < abs(drift) < MAX_DRIFT * abs(float(means.mean())):
            return 1.0
        return float(self._initial.mean() / means.mean())
