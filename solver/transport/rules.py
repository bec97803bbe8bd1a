"""Quadrature rules for the standard normal distribution: the feet of one diffusion step."""

import itertools
import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

Rule = tuple[NDArray[np.float64], NDArray[np.float64]]
"""Nodes (K, d) and positive weights (K,) that sum to 1."""

# In one dimension nodes are cheap, and evenly spaced ones cope best with kinks and jumps.
# Steps that are chosen for their error need few. Steps that the user fixed may be far longer.
LINE_NODES, LONG_STEP_LINE_NODES, LINE_REACH = 37, 101, 5.4
# Gauss-Hermite nodes along each axis, where a product of them is affordable.
PRODUCT_NODES = {2: 6, 3: 4}
# Korobov lattices, as their size and generator, and how many deviations they reach.
LATTICES, LATTICE_REACH = {1: (1201, 1), 2: (987, 610), 3: (2039, 653)}, 4.6


@cache
def diffusion_rule(dimension: int, order: int | None, long_steps: bool = False) -> Rule:
    """Return the rule of this order in time. With no order, the best one that is affordable."""
    if order == 1:
        # Section 3.4 of the paper, with the mean over the feet in place of their sum.
        return _axes(dimension, math.sqrt(dimension)), np.full(2 * dimension, 0.5 / dimension)
    if dimension == 1:
        nodes = np.linspace(
            -LINE_REACH, LINE_REACH, LONG_STEP_LINE_NODES if long_steps else LINE_NODES
        )
        weights = np.exp(-(nodes**2) / 2)
        return nodes[:, None], weights / weights.sum()
    if dimension == 2 and long_steps:
        return _gauss_hermite(dimension, 2 * PRODUCT_NODES[dimension])
    if dimension == 2 or (order is None and dimension in PRODUCT_NODES):
        return _gauss_hermite(dimension, PRODUCT_NODES[dimension])
    return _stroud(dimension)


@cache
def jump_rule(dimension: int) -> Rule:
    """Return a rule for data with a jump, in up to three dimensions.

    Few nodes turn a jump into a staircase. On this lattice no two nodes have the same coordinate
    in any likely direction, so the stairs are as many as the nodes.
    """
    count, generator = LATTICES[dimension]
    places = np.arange(-(count // 2), count // 2 + 1)[:, None] * generator ** np.arange(dimension)
    nodes = ((places + count // 2) % count - count // 2) * (2 * LATTICE_REACH / count)
    nodes = nodes[np.linalg.norm(nodes, axis=1) < LATTICE_REACH]
    weights = np.exp(-(nodes**2).sum(axis=1) / 2)
    weights /= weights.sum()
    factor = np.linalg.cholesky((nodes.T * weights) @ nodes)
    return nodes @ np.linalg.inv(factor).T, weights


def _axes(dimension: int, radius: float) -> NDArray[np.float64]:
    return radius * np.concatenate([np.eye(dimension), -np.eye(dimension)])


def _gauss_hermite(dimension: int, count: int) -> Rule:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    picks = np.array(list(itertools.product(range(count), repeat=dimension)))
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)


def _stroud(dimension: int) -> Rule:
    """Stroud's positive rule of degree 5: points on the axes, and corners of a cube."""
    corners = _balanced_corners(dimension) * math.sqrt((dimension + 2) / (dimension - 2))
    on_axis = 4 / (dimension + 2) ** 2
    at_corner = (1 - 2 * dimension * on_axis) / len(corners)
    nodes = np.concatenate([_axes(dimension, math.sqrt((dimension + 2) / 2)), corners])
    return nodes, np.repeat([on_axis, at_corner], [2 * dimension, len(corners)])


def _balanced_corners(dimension: int) -> NDArray[np.float64]:
    """Pick corners of the cube on which any product of up to five coordinates averages to 0.

    Each coordinate is the parity of some bits of a counter, under masks of which no five or fewer
    cancel. Odd masks settle one, three and five. 16 dimensions take 512 corners, not 65,536.
    """
    masks: list[int] = []
    sums: list[set[int]] = [{0}, set(), set(), set()]  # of 0 to 3 masks
    candidates = (n for n in itertools.count(1) if n.bit_count() % 2)
    while len(masks) < dimension:
        mask = next(n for n in candidates if n not in sums[3])
        masks.append(mask)
        for size in (3, 2, 1):
            sums[size] |= {mask ^ other for other in sums[size - 1]}
    counter = range(1 << max(masks).bit_length())
    return np.array([[1.0 - 2 * ((n & mask).bit_count() % 2) for mask in masks] for n in counter])
