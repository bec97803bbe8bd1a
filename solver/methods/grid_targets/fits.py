"""Fitting networks to the grid's values: one for each saved time, and one for each period."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from solver.accuracy.norm import FIT_POWER, ErrorScale
from solver.budget import Allowance
from solver.fitting.data import Data
from solver.fitting.rounds import residuals
from solver.fitting.training import Fit, Rules, Training
from solver.methods.collocation import Collocation
from solver.methods.grid_targets.periods import Period
from solver.methods.grid_targets.rows import Rows
from solver.methods.grid_targets.values import GridValues, Part
from solver.methods.semi_lagrangian.designs import WIDTH, obeying
from solver.networks.building import Design, built
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.problem import Formula, FormulaList
from solver.tensors import weighted_std

# The first suits pulses and waves, and the second suits layers and corners.
ACTIVATIONS = ((("silu", "silu", "gaussian"), 1.0), (("tanh", "tanh", "tanh"), 2.0))
NARROW_WIDTH = 10  # for one column
# A period's error is the largest over this many parts of it.
STRETCHES = 6
# While u has only begun to move, a fit may have this many times the error.
LENIENCY = 4.0
# The targets are scaled by this quantile of their size, which leaves out a point source's spike.
HEIGHT = 0.995
# Early times are fitted by their own deviation, down to this share of the largest.
FAINT = 0.25
# More solves are dear unless a fit's work would pay for them this many times.
DEAR = 10


class Fitter:
    """Trains heads on the rows of one part, and asks for more draws where those are too few."""

    def __init__(
        self, grid: GridValues, draw: Collocation, scale: ErrorScale, bounds: tuple[float, float]
    ) -> None:
        self._grid, self._draw, self._scale, self._problem = grid, draw, scale, draw.problem
        self._bounds = bounds

    def blank(self, part: Part, inputs: Sequence[Formula]) -> Network:
        """Return a network with no layers yet, whose targets are of size 1."""
        values, box = self._grid.batches[0][part].values, self._draw.box
        offset = 0.0 if self._problem.settings.network.positive else float(values.median())
        heights = (values - offset).abs()
        scale = float(heights.quantile(HEIGHT).clamp_min(0.1 * heights.max()))
        return Network(
            box,
            Mlp((), ()),
            fourier=bool(box.periodic.any()),
            offset=offset,
            scale=scale or self._grid.trial.largest,
            bounds=self._bounds,
            inputs=FormulaList(inputs) or None,
        )

    def new_heads(self, part: Part, blank: Network) -> list[Mlp]:
        """Return untrained heads."""
        rows = self._grid.batches[0][part]
        inputs = blank.features(rows.points, times=rows.times)
        width = WIDTH if len(blank.box.low) + isinstance(part, Period) > 1 else NARROW_WIDTH
        designs = (Design((width,) * 3, names, steepness=steep) for names, steep in ACTIVATIONS)
        chosen = dict.fromkeys(obeying(self._draw, design) for design in designs)
        return [built(design, inputs, 1, None, self._draw.rng) for design in chosen]

    def trained(
        self, part: Part, blank: Network, heads: list[Mlp], goal: float, allowance: Allowance
    ) -> tuple[Network, Fit]:
        """Train the best of some heads. A saved time's is polished."""
        grid = self._grid
        *fitted, held = (self._data(part, blank, batch[part]) for batch in grid.batches)
        pools = [pool := Data.joined(fitted)]

        def source(count: int, head: Mlp) -> Data | None:
            if pools:
                return pools.pop()
            # Dear solves must wait until it is plain that rows are what the fit lacks.
            lacking = pool.error(residuals(head, pool, torch.float32)) < goal
            if not allowance.covers((2 if lacking else DEAR) * grid.solves.next_cost):
                return None
            grid.solves.add_batch()
            return self._data(part, blank, grid.batches[-1][part])

        training = Training(source, held, Rules.of(self._problem), self._draw.rng)
        fit = training.run(heads, goal, allowance, polish=not isinstance(part, Period))
        network = replace(blank, head=fit.mlp)
        return network if isinstance(part, Period) else self._with_mass(part, network), fit

    def _with_mass(self, time: float, network: Network) -> Network:
        """Shift a network so that it has the grid's mass. Least squares leaves a little bias."""
        if self._problem.settings.network.positive:
            return network
        rows = Rows.joined([batch[time] for batch in self._grid.batches], self._draw.rng.device)
        weights = rows.weights * self._problem.domain.jacobian(0.0, rows.points)
        missing = weights @ (rows.values - network(rows.points)) / weights.sum()
        return replace(network, offset=network.offset + float(missing))

    def _data(self, part: Part, network: Network, rows: Rows) -> Data:
        if isinstance(part, Period):
            care = torch.where(rows.times < part.moved, LENIENCY**-2, 1.0)
            norms = stretch_norms(rows, _period_scale(self._grid, part)) * care[:, None]
        else:
            care = torch.ones_like(rows.times)
            norms = self._scale.norm(rows.sample, rows.values).norms(rows.sample, rows.values)
        weights = rows.weights.pow(FIT_POWER) * care
        return Data(
            inputs=network.features(rows.points, times=rows.times),
            targets=((rows.values - network.offset) / network.scale)[:, None],
            weights=weights / weights.sum(),
            norms=norms * network.scale**2,
        )


def _period_scale(grid: GridValues, period: Period) -> float:
    """Return u's largest deviation at the saved times, up to the first after a period's start."""
    trial = grid.trial
    saved = trial.problem.saved_times
    until = next(time for time in saved if time > period.start)
    scale = max(trial.deviations[time] for time in saved if time <= until)
    return max(scale, FAINT * trial.largest)


def stretch_norms(rows: Rows, scale: float) -> Tensor:
    """Return weights (N, STRETCHES) that give the squared relative error in each stretch of time.

    Where u varies by more than `scale`, the error is relative to that.
    """
    cuts = rows.times.quantile(rows.times.new_tensor(range(1, STRETCHES)) / STRETCHES)
    stretch = torch.bucketize(rows.times, cuts)
    norms = torch.nn.functional.one_hot(stretch, STRETCHES) * rows.weights[:, None]
    for weights in norms.T:
        if weights.any():
            weights.div_(weights.sum() * max(scale, weighted_std(rows.values, weights)) ** 2)
    return norms


def rescaled(network: Network, like: Network) -> Mlp:
    """Return a head that gives a network's values under another's offset and scale."""
    if network.head.activations[-1] != "identity":
        return network.head
    head = network.head.times(network.scale / like.scale)
    head.weights[-1][:, -1] += (network.offset - like.offset) / like.scale
    return head
