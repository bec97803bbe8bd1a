"""Finding the peaks of a formula's logarithm, whatever their place and size, by Newton's method."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from solver.tensors import bisected

LogFunction = Callable[[Tensor], Tensor]
"""Takes points (G, n, k), and gives (G, n), with -inf where the density is 0."""

MOST_ITERATIONS, SETTLED = 40, 1e-10
# The shares of a Newton step that are tried. Long ones cross straight tails.
LENGTHS = (0.0, 1.0, *(4.0**n for n in range(-8, 9) if n), 0.5)
# A Gaussian's logarithm falls by this much within two standard deviations.
FALL = 2.0


class Peaks(NamedTuple):
    """C peaks in each of G groups, each as a Gaussian."""

    centres: Tensor  # (G, C, k)
    roots: Tensor  # (G, C, k, k), of the covariances
    heights: Tensor  # (G, C): logarithms

    @property
    def log_masses(self) -> Tensor:
        """Those (G, C) of the Gaussians."""
        volumes: Tensor = torch.linalg.slogdet(self.roots)[1]
        return self.heights + volumes + self.centres.shape[2] / 2 * math.log(2 * math.pi)


def climbed(log: LogFunction, points: Tensor) -> Peaks:
    """Climb from points (G, C, k). The Gaussians are those of Laplace: exact for a quadratic."""
    lengths, heights = points.new_tensor(LENGTHS), log(points)
    for _ in range(MOST_ITERATIONS):
        slopes, roots = _curvatures(log, points)
        steps = (roots @ (roots.mT @ slopes[..., None]))[..., 0]
        trials = points[:, :, None] + lengths[:, None] * steps[:, :, None]
        best, which = log(trials.flatten(1, 2)).view(trials.shape[:3]).max(dim=2)
        points = trials.take_along_dim(which[..., None, None], dim=2)[:, :, 0]
        gains, heights = (best - heights).nan_to_num(0, 0, 0), best
        if float(gains.max()) < SETTLED:
            break
    return Peaks(points, roots, heights)


def measured(log: LogFunction, peaks: Peaks) -> Peaks:
    """Take each peak's widths from how far away it has fallen, as flat and pointed ones need."""
    centres, roots, heights = peaks
    ways = torch.cat([roots.mT, -roots.mT], dim=2)

    def fallen(exponents: Tensor) -> Tensor:
        places = centres[:, :, None] + exponents.exp()[..., None] * ways
        return log(places.flatten(1, 2)).view(exponents.shape) < heights[..., None] - FALL

    far = ways.new_full(ways.shape[:3], 60.0)
    ahead, behind = bisected(fallen, -far, far, 13)[1].exp().chunk(2, dim=2)
    centres = centres + (roots @ (ahead - behind)[..., None])[..., 0] / 2
    return Peaks(centres, roots * (ahead + behind)[:, :, None] / 4, heights)


def distinct(peaks: Peaks) -> list[int]:
    """List the peaks of the first group that differ and have any mass, the heaviest first."""
    masses, kept = peaks.log_masses[0].nan_to_num(-math.inf, -math.inf), list[int]()
    centres, whitenings = peaks.centres[0], torch.linalg.inv_ex(peaks.roots[0])[0]
    for peak in masses.argsort(descending=True).tolist():
        gaps = (whitenings[kept] @ (centres[peak] - centres[kept])[..., None]).square().sum((1, 2))
        if masses[peak] > masses.max() - 20 and not (gaps < 2).any():
            kept.append(peak)
    return kept


def _curvatures(log: LogFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradients (G, C, k), and roots (G, C, k, k) of the inverse |Hessians|."""
    k = points.shape[2]
    with torch.enable_grad():
        copies = points[:, :, None].repeat(1, 1, k, 1).requires_grad_()
        slopes = _gradient(log(copies.flatten(1, 2)).sum(), copies)
        hessians = _gradient(slopes.diagonal(dim1=2, dim2=3).sum(), copies).detach()
    slopes, hessians = slopes.detach()[:, :, 0].nan_to_num(0, 0, 0), hessians.nan_to_num(0, 0, 0)
    own = hessians.diagonal(dim1=2, dim2=3).abs()
    # Where the logarithm is straight its slope gives the scale, and where it is flat nothing does.
    scales = own.sqrt().where(own > 0, slopes.abs().where(slopes != 0, 1.0))
    scaled = (hessians / scales[..., None] / scales[:, :, None]).nan_to_num(0, 0, 0)
    sizes, ways = torch.linalg.eigh(scaled - torch.diag_embed((own == 0).to(own)))
    return slopes, ways / sizes.abs().clamp_min(1e-14).sqrt()[:, :, None] / scales[..., None]


def _gradient(total: Tensor, points: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(total, points, create_graph=True, materialize_grads=True)[0]
