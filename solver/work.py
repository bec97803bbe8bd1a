"""Counted work: what the solver decides by, in place of the clock.

Each costly operation reports its size, and a fixed table turns that into seconds of a nominal
machine. So a solve makes the same choices however busy the real machine is.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# For each kind of operation: the microseconds of a call, and the nanoseconds of a unit of its size.
# `python -m benchmarks.work` fits them.
COSTS: dict[str, tuple[float, float]] = {
    "layer": (36, 1.8),  # points times units, in float32
    "pass": (7, 2.8),  # the same, forward and backward
    "jet pass": (130, 4.2),  # the same, times derivatives
    "jacobian": (3500, 1.3),  # points times weights
    "gram": (0, 0.012),  # points times weights squared
    "cholesky": (0, 0.007),  # weights cubed
    "iteration": (650, 0.33),  # weights squared
    "formula": (3.3, 1.5),  # points times operations
    "stride": (1500, 84),  # points times four more than the columns
    "feet": (2800, 39),  # feet
    "contact": (360, 150),  # points times columns
    "depth": (37, 13),  # points times sides
    "sample": (3300, 25),  # points times columns
    "mixture": (830, 9.6),  # points times columns times components
    "thinning": (300, 120),  # points
    "stencil": (150, 62),  # points
    "gather": (60, 2.4),  # values of nodes
    "sweep": (97, 7.7),  # nodes
    "cells": (1000.0, 500.0),  # cells times axes
    "cut cells": (10000.0, 30000.0),  # cut cells times axes
    "assembly": (2000.0, 80.0),  # entries of the stencils
    "weights": (400.0, 15.0),  # the same, found again at another time
    "fluxes": (35.0, 2.5),  # the same, applied
    "reaction": (150.0, 25.0),  # points times fields, for one explicit step
    "small products": (10.0, 1.0),  # points times fields cubed, in a stiff step
    "kernel": (1.0, 0.8),  # sites times operations of a nonlinear term
    "term": (150.0, 30.0),  # entries of its stencils, when they are joined
    "load": (40.0, 8.0),  # unknowns
    "band factors": (20.0, 15.0),  # entries of the band
    "band solve": (5.0, 7.0),  # the same
    "sparse factors": (300.0, 60.0),  # entries of the factors
    "sparse solve": (10.0, 2.0),  # the same
    "multigrid levels": (5000.0, 400.0),  # entries of the matrix
    "multigrid cycle": (300.0, 15.0),  # the same
    "reading": (100.0, 20.0),  # values times axes
    "random step": (60, 2.0),  # points times axes, and four times that for the general step
    "walk": (250, 6.0),  # paths, for one step
    "crossing": (250, 10.0),  # paths times walls
    "stop": (500, 8.0),  # paths that may stop, times eight more than the columns and walls
    "guide": (1200, 2.0),  # points times the numbers of its Jacobians
    "normals": (100, 2.5),  # numbers
    "chain": (1000, 3.0),  # gradients of a network's inputs
    "whitening": (150, 1.5),  # points times columns times components
    "density": (500, 0.6),  # points times weights
    "log pass": (400, 0.2),  # points times weights, forward and backward
    "residual": (1200, 0.04),  # points times weights times eight more than the noises
    "particles": (300, 12),  # points times columns, for one step
    "marker": (570, 7),  # markers times positions squared, for one step
    "probe": (140, 14),  # points times positions squared times polynomials, for one step
    "potential": (300, 0.05),  # points times weights squared
}


class LimitError(Exception):
    """More work was counted than its meter allows."""


@dataclass
class Meter:
    """The work counted so far, in nominal seconds. Counting past the `limit` raises."""

    total: float = 0.0
    limit: float = math.inf


class _Active(threading.local):
    def __init__(self) -> None:
        self.meter = Meter()


_active = _Active()


def count(kind: str, size: float, calls: int = 1) -> None:
    """Add some calls of an operation, of this size in all, to the thread's meter."""
    per_call, per_unit = COSTS[kind]
    on = _active.meter
    on.total += 1e-6 * per_call * calls + 1e-9 * per_unit * size
    if on.total > on.limit:
        raise LimitError


def meter() -> Meter:
    """Return the meter that this thread counts on."""
    return _active.meter


@contextmanager
def counting(on: Meter) -> Iterator[Meter]:
    """Count this thread's work on another meter."""
    before, _active.meter = _active.meter, on
    try:
        yield on
    finally:
        _active.meter = before
