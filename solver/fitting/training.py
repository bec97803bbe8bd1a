"""A fit from start to finish: when to stop, draw more points, widen, or raise the precision."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Literal

import torch
from typing_extensions import TypeVar

from solver import work
from solver.budget import Allowance
from solver.fitting.data import Data
from solver.fitting.gram import too_large_for_gram
from solver.fitting.rounds import natural_round, plain_round, residuals
from solver.networks.building import WIDENING, widened
from solver.networks.mlp import Mlp
from solver.problem import Problem
from solver.tensors import Random

Limit = Literal["time", "stall"]
Source = Callable[[int, Mlp], Data | None]
"""Draws about this many fresh points, guided by the fit so far. None if there are no more."""

POOL_PER_WEIGHT = 12
MIN_POOL = 1024
# Bounds on memory: the pool takes some 100 MB, and the Gram matrix with its factor 200 MB.
MAX_POOL_NUMBERS = 4_000_000
MAX_WEIGHTS = 4500
# A fit is overfitted when its held-out error is this many times its training error.
OVERFITTED = 1.35
OUTLIERS = 4
# A round that multiplies the pool's error by this is undone.
SETBACK = 3.0
# A fit is slow when twice the rounds cut its error by less than SLOW, and stuck below STUCK.
PATIENCE = 8
SLOW = 1.7
STUCK = 1.06
# A slow fit ends within this factor of its goal. Goals have that margin, and the rest is dear.
NEAR = 1.25
# Float32 is not to blame for a stall above this error, as a share of the targets' size.
FLOAT32_FLOOR = 2e-5
# It is to blame with a first-layer weight above this, whose unit it can hardly place.
STEEP = 100.0
# A wider network needs about this many rounds to pay for itself.
ROUNDS_TO_PAY = 12
TRIAL_ROUNDS, CLOSE = 2, 12
# Polishing ends at this share of the goal, after so many rounds, or at a round that gains less.
POLISHED, POLISH_ROUNDS, POLISH_GAIN = 0.4, 3, 1.2


@dataclass(frozen=True)
class Rules:
    """What the user has fixed. None leaves a choice to the fit."""

    natural_gradient: bool = True
    widen: bool = True
    points: int | None = None
    dtype: torch.dtype | None = None

    @staticmethod
    def of(problem: Problem) -> "Rules":
        """Read them from a problem's settings."""
        settings = problem.settings
        natural = settings.optimizer != "adam" and not too_large_for_gram(problem)
        dtype = problem.dtype if settings.precision else None
        return Rules(natural, settings.network.layers is None, settings.points, dtype)


Model = TypeVar("Model", default=Mlp)


@dataclass(frozen=True)
class Fit(Generic[Model]):
    """A perceptron and its error on held-out points. `limit` says why it missed its goal."""

    mlp: Model
    error: float
    iterations: int = 0
    points: int = 0
    dtype: torch.dtype = torch.float32
    limit: Limit | None = None

    @staticmethod
    def joined(fits: Sequence["Fit"]) -> "Fit":
        """Sum up the fits of one step."""
        return replace(
            fits[-1],
            iterations=sum(fit.iterations for fit in fits),
            points=max(fit.points for fit in fits),
            dtype=max((fit.dtype for fit in fits), key=lambda dtype: dtype.itemsize),
            limit=next((fit.limit for fit in fits if fit.limit), None),
        )


@dataclass
class _Candidate:
    """One perceptron in training, and the best that it has been."""

    mlp: Mlp
    best: Mlp
    error: float
    history: list[float] = field(default_factory=list)
    losses: torch.Tensor | None = None  # on the pool
    blocked: bool = False

    def gain(self) -> float:
        """Return what the later half of its rounds divided its error by, once there are enough."""
        if len(self.history) < (2 if self.blocked else PATIENCE):
            return math.inf
        return self.history[len(self.history) // 2 - 1] / self.history[-1]


class Training:
    """Fits perceptrons to one target until the error on held-out points meets a goal."""

    def __init__(self, source: Source, held: Data, rules: Rules, rng: Random) -> None:
        self._source, self._held, self._rules, self._rng = source, held, rules, rng
        self._dtype = rules.dtype or torch.float32
        self._pool: Data | None = None
        self._iterations = 0
        self._round_work = self._work_per_point = 0.0
        self._plateaus: list[float] = []

    def run(
        self, starts: Sequence[Mlp], goal: float, allowance: Allowance, polish: bool = False
    ) -> Fit:
        """Train the start that does best in a short trial.

        With `polish`, training goes on past the goal for as long as that pays well.
        """
        candidate = self._winner(
            [_Candidate(mlp, mlp, self._judge(mlp)) for mlp in starts], goal, allowance
        )
        limit: Limit | None = None
        while candidate.error > goal and limit is None:
            if not allowance.covers():
                limit = "time"
                break
            self._advance(candidate, allowance)
            if candidate.error > goal:
                self._add_points_if_overfitted(candidate, allowance)
            if candidate.error > goal and (gain := candidate.gain()) < SLOW:
                if candidate.error < NEAR * goal:
                    break
                limit = self._adapt(candidate, gain, goal, allowance)
        for _ in range(POLISH_ROUNDS if polish and limit is None else 0):
            before = candidate.error
            if (before < POLISHED * goal and candidate.history) or not allowance.covers():
                break
            self._advance(candidate, allowance)
            if before < POLISH_GAIN * candidate.error:
                break
        points = len(self._pool) if self._pool else 0
        return Fit(candidate.best, candidate.error, self._iterations, points, self._dtype, limit)

    def _winner(
        self, candidates: list[_Candidate], goal: float, allowance: Allowance
    ) -> _Candidate:
        """Try each briefly, keep the better half, and so on."""
        rounds = TRIAL_ROUNDS
        while len(candidates) > 1:
            for candidate in candidates:
                for _ in range(rounds):
                    # A rival is not worth its trial once another is close to the goal.
                    lead = min(r.error for r in candidates)
                    beaten = lead < CLOSE * goal and candidate.error > lead
                    if lead > goal and not beaten and allowance.covers():
                        self._advance(candidate, allowance)
            candidates = sorted(candidates, key=lambda r: r.error)[: (len(candidates) + 1) // 2]
            rounds += 1
        return candidates[0]

    def _judge(self, mlp: Mlp) -> float:
        error = self._held.error(residuals(mlp, self._held, self._dtype))
        return error if math.isfinite(error) else math.inf

    def _draw(self, count: int, mlp: Mlp) -> Data | None:
        started = work.meter().total
        data = self._source(count, mlp)
        self._work_per_point = (work.meter().total - started) / count
        return data

    def _advance(self, candidate: _Candidate, allowance: Allowance) -> None:
        if self._pool is None:
            count = self._rules.points or max(MIN_POOL, POOL_PER_WEIGHT * candidate.mlp.size)
            self._pool = self._draw(count, candidate.mlp) or self._held
        started, pool = work.meter().total, self._pool
        if candidate.losses is None or len(candidate.losses) != len(pool):
            candidate.losses = pool.losses(residuals(candidate.mlp, pool, self._dtype))
        descend = natural_round if self._rules.natural_gradient else plain_round
        done = descend(candidate.mlp, pool, candidate.losses, self._dtype, self._rng, allowance)
        self._iterations += done.iterations
        error = self._judge(done.mlp)
        losses = pool.losses(residuals(done.mlp, pool, self._dtype))
        if losses.sum() < SETBACK**2 * candidate.losses.sum() or not candidate.history:
            candidate.mlp, candidate.losses = done.mlp, losses.nan_to_num(0.0, 0.0)
        else:
            # The round threw up a spike where its batch had no point. The next batch will have.
            error = math.inf
            spikes = losses.nan_to_num(0.0, 0.0) * (candidate.losses.sum() / losses.nansum())
            candidate.losses = candidate.losses + spikes.nan_to_num(0.0)
        if error < candidate.error:
            candidate.best, candidate.error = done.mlp, error
        candidate.blocked = done.blocked
        candidate.history.append(candidate.error)
        self._round_work = work.meter().total - started
        allowance.budget.watch()

    def _add_points_if_overfitted(self, candidate: _Candidate, allowance: Allowance) -> None:
        """Train on the held-out points too, and hold out new ones."""
        pool, held = self._pool, self._held
        if pool is None or candidate.losses is None or self._rules.points:
            return
        unseen = held.losses(residuals(candidate.mlp, held, self._dtype))
        seen = candidate.losses.sum() / pool.importance().sum()
        overfitted = unseen.sum() / held.importance().sum() > OVERFITTED**2 * seen
        count = max(len(held), 2 * len(pool) // 3)
        numbers = pool.inputs.shape[1] + 8 + (0 if pool.jets is None else pool.jets[0].numel())
        if (
            not (
                overfitted
                or len(held) < len(pool) / 3
                or len(pool) < 0.7 * POOL_PER_WEIGHT * candidate.mlp.size
            )
            or (len(pool) + count) * numbers > MAX_POOL_NUMBERS
            or not allowance.covers(3 * count * self._work_per_point)
        ):
            return
        if (fresh := self._draw(count, candidate.best)) is not None:
            self._pool, self._held = Data.joined([pool, held]), fresh
            candidate.error = self._judge(candidate.best)
        elif overfitted and len(held) > MIN_POOL:
            # With no more points to be had, the worst few change sides.
            order = unseen.argsort(descending=True)
            self._pool = Data.joined([pool, held.part(order[:OUTLIERS], len(held) / OUTLIERS)])
            self._held = held.part(order[OUTLIERS:], 1.0)

    def _adapt(
        self, candidate: _Candidate, gain: float, goal: float, allowance: Allowance
    ) -> Limit | None:
        """Help a slow fit, unless about three times its rounds would reach the goal anyway."""
        if gain**1.5 > candidate.error / goal:
            return None
        if self._at_float32_floor(candidate):
            self._dtype, candidate.history, candidate.losses = torch.float64, [], None
            return None
        futile = len(self._plateaus) > 1 and self._plateaus[-2] < STUCK**3 * candidate.error
        size = candidate.mlp.size * WIDENING**2
        may_widen = self._rules.widen and size < MAX_WEIGHTS and not futile
        if may_widen and allowance.covers(ROUNDS_TO_PAY * self._round_work * WIDENING**4):
            assert self._pool is not None
            assert candidate.losses is not None
            losses = self._pool.losses(residuals(candidate.mlp, self._pool, self._dtype))
            trouble = self._pool.inputs[self._rng.choice(losses, 256)]
            candidate.mlp, candidate.history = widened(candidate.mlp, trouble, self._rng), []
            self._plateaus.append(candidate.error)
        elif not may_widen and gain < STUCK and len(candidate.history) >= 2 * PATIENCE:
            return "stall"
        return None

    def _at_float32_floor(self, candidate: _Candidate) -> bool:
        if self._rules.dtype or self._dtype == torch.float64 or self._pool is None:
            return False
        losses = self._pool.losses(residuals(candidate.mlp, self._pool, self._dtype))
        size = math.sqrt(float(losses.sum() / self._pool.importance().sum()))
        steep = candidate.mlp.weights[0][:, :-1].abs().max() > STEEP
        return bool(steep) or size < FLOAT32_FLOOR * (3 if candidate.blocked else 0.1)
