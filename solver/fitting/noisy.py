"""Least squares on noisy values and, where they are known, noisy gradients.

A path's gradient says about as much of each column as its value says of all of them together
(Huge and Savine, "Differential machine learning"). So in many dimensions gradients save most paths.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.fitting.data import Data
from solver.fitting.derivatives import DERIVATIVES
from solver.fitting.gram import Preconditioner, gram
from solver.fitting.jets import sweep_for
from solver.fitting.optimisers import lbfgs
from solver.fitting.rounds import DAMPING, GRAM_WIDTH, ITERATIONS
from solver.networks.mlp import Mlp
from solver.tensors import Random

# Rows of the Gram matrix for each weight, and at least.
GRAM_PER_WEIGHT, GRAM_ROWS = 3, 1024
# A fit ends when so many rounds have moved it by less than this share of its goal, or of the part
# of its error that is not noise. The error itself hardly changes where noise rules it.
PATIENCE, SETTLED, MOST_ROUNDS = 2, 0.35, 40


@dataclass(frozen=True, eq=False)
class Chain:
    """The gradients of k inputs along c columns. Each of the first j has one column alone."""

    columns: Tensor  # (j,)
    single: Tensor  # (N, j)
    dense: Tensor  # (N, k - j, c)

    def to_columns(self, slopes: Tensor) -> Tensor:
        """Turn a gradient along the inputs (N, k) into one along the columns (N, c)."""
        j = len(self.columns)
        total = torch.bmm(slopes[:, None, j:], self.dense)[:, 0]
        return total.index_add(1, self.columns, slopes[:, :j] * self.single)

    def to_inputs(self, moves: Tensor, rows: Tensor) -> Tensor:
        """Turn moves of the columns at some rows (n, c) into moves of the inputs (n, k)."""
        dense = torch.bmm(self.dense[rows], moves[:, :, None])[:, :, 0]
        return torch.cat([moves[:, self.columns] * self.single[rows], dense], dim=1)


@dataclass(frozen=True, eq=False)
class Labels:
    """What a perceptron should give at some inputs."""

    inputs: Tensor  # (N, k)
    values: Tensor  # (N,)
    slopes: Tensor | None = None  # (N, c)
    chain: Chain | None = None


class NoisyFit:
    """Trains the `free` weights (P,) of a perceptron, whose others stay as they are."""

    def __init__(self, mlp: Mlp, free: Tensor, labels: Labels, rng: Random) -> None:
        self.mlp, self.iterations = mlp, 0
        self._free, self._labels, self._rng = free.nonzero()[:, 0], labels, rng
        self._dtype = labels.inputs.dtype
        self._slope_weight = self._decay = 0.0

    def run(
        self, goal: float, noise: float, allowance: Allowance, rounds: int = MOST_ROUNDS
    ) -> None:
        """Train until the fit settles. `noise` is that of the values, and `goal` an RMS error."""
        history: list[Tensor] = []
        for done in range(rounds):
            history.append(self._reweigh())
            error = float(history[-1].square().mean().sqrt())
            misfit = math.sqrt(max(error**2 - noise**2, goal**2))
            moved = (history[-1] - history[max(done - PATIENCE, 0)]).square().mean().sqrt()
            settled = (done >= PATIENCE and moved < SETTLED * misfit) or error < SETTLED * goal
            if done and (settled or not allowance.covers()):
                return
            inverse = self._factored(error**2)
            start = self.mlp.flat()[self._free]
            weights, taken = lbfgs(self._objective, start, ITERATIONS, inverse, allowance)
            self.mlp, self.iterations = self._with(weights), self.iterations + taken
            allowance.budget.watch()

    def response(self, other: Labels) -> float:
        """Return by how much, in RMS, the fit would differ if it had been given other labels."""
        inverse = self._factored(float(self._reweigh().square().mean()))
        weights, small = self.mlp.flat()[self._free], 1e-5
        change = self._objective(weights, other)[1] - self._objective(weights)[1]
        moved = self._with(weights - small * inverse.half_back(inverse.half(change)))
        inputs = self._labels.inputs.double()
        return float((moved(inputs) - self.mlp(inputs)).square().mean().sqrt()) / small

    def score(self, independent: int) -> float:
        """Return Akaike's criterion, if so many points are independent. The lowest is the best."""
        parts = [r for r in self._residuals(self.mlp.flat(), self._labels) if r is not None]
        misfit = sum(r[0].numel() * math.log(float(r.square().mean()) + 1e-30) for r in parts)
        return independent * misfit + 2 * len(self._free)

    def _with(self, weights: Tensor) -> Mlp:
        return self.mlp.with_flat(self.mlp.flat().index_put((self._free,), weights))

    def _reweigh(self) -> Tensor:
        """Weigh values and gradients by their scatter. Returns the values' errors (N,)."""
        values, slopes = self._residuals(self.mlp.flat(), self._labels)
        scatter = float(values.square().mean()) + 1e-30
        # A prior of unit variance on each weight keeps the noise from bending the network.
        self._decay = scatter / len(values)
        if slopes is not None:
            self._slope_weight = scatter / (float(slopes.square().mean()) + 1e-3 * scatter)
        return values

    def _residuals(self, flat: Tensor, labels: Labels) -> tuple[Tensor, Tensor | None]:
        weights, values, rates = self.mlp.split(flat.to(self._dtype)), labels.inputs, []
        passes = 1 if labels.slopes is None else 3
        self.mlp.count("pass", passes * len(values), self._dtype)
        for weight, name in zip(weights, self.mlp.activations, strict=True):
            derivatives = DERIVATIVES[name](torch.addmm(weight[:, -1], values, weight[:, :-1].T))
            values = next(derivatives)
            rates.append(derivatives)
        errors = values[:, 0] - labels.values
        if labels.slopes is None or labels.chain is None:
            return errors, None
        work.count("chain", labels.chain.single.numel() + labels.chain.dense.numel())
        slopes = torch.ones_like(values)
        for weight, derivatives in zip(weights[::-1], rates[::-1], strict=True):
            slopes = (slopes * next(derivatives)) @ weight[:, :-1]
        return errors, labels.chain.to_columns(slopes) - labels.slopes

    def _objective(self, weights: Tensor, labels: Labels | None = None) -> tuple[float, Tensor]:
        with torch.enable_grad():
            weights = weights.detach().requires_grad_()
            flat = self.mlp.flat().index_put((self._free,), weights)
            values, slopes = self._residuals(flat, labels or self._labels)
            loss = values.square().sum()
            if slopes is not None:
                loss = loss + self._slope_weight * slopes.square().sum()
            loss = (loss / len(values) + self._decay * weights.square().sum()) / 2
            return float(loss.detach()), torch.autograd.grad(loss, weights)[0]

    def _factored(self, scatter: float) -> Preconditioner:
        """A point's gradient gives one row, in a random direction: right on average."""
        labels, rng = self._labels, self._rng
        rows = rng.permutation(len(labels.values))
        rows = rows[: max(GRAM_ROWS, GRAM_PER_WEIGHT * len(self._free))]
        inputs, ones = labels.inputs[rows], torch.ones_like(labels.values[rows])
        data = Data(inputs, ones[:, None], ones / len(rows))
        if labels.slopes is not None and labels.chain is not None:
            signs = rng.normal(len(rows), labels.slopes.shape[1]).sign().to(inputs)
            jets = labels.chain.to_inputs(signs * math.sqrt(self._slope_weight), rows)[:, None]
            of_values = replace(data, jets=0 * jets, factors=ones)
            data = Data.stacked([of_values, replace(data, jets=jets, factors=0 * ones)])
        sweep = sweep_for(self.mlp, data, GRAM_WIDTH, self._dtype)
        matrix = gram(sweep, self.mlp.flat(), sweep.chunks(data), rng, self._free)
        return Preconditioner(matrix, DAMPING * scatter + self._decay)
