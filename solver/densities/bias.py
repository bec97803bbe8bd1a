"""Taking out the smooth part of what a robust fit has left out.

That part is small in one span, but it has the same sign in all of them, and so would add up.
"""

import torch
from torch import Tensor

from solver import work
from solver.densities.head import Head
from solver.densities.heads import time_terms
from solver.densities.training import Rows
from solver.tensors import TINY, chunked

# The rows that are used hold at most so many numbers.
MOST_NUMBERS = 8_000_000


def debiased(head: Head, rows: Rows) -> Head:
    """Take one Newton step of the unbiased loss, among the quadratics in z that are linear in time.

    No fit may have seen the rows.
    """
    e, features = head.dimension, head.output.coefficients.shape[1]
    columns = [*range(e), head.inputs - 1, *range(features - e * (e + 1) // 2, features)]
    terms = [0, *time_terms(head)[:1]]

    def described(part: Tensor) -> Tensor:
        z, s, targets = part[:, :e], part[:, e:-1], part[:, -1]
        basis = head.output.basis(s)[:, terms, None] * head.features(z, s)[:, None, columns]
        return torch.cat([(head(z, s) - targets)[:, None], basis.flatten(1)], dim=1)

    every = len(rows.z) * len(terms) * len(columns) // MOST_NUMBERS + 1
    table = chunked(described, torch.cat([rows.z, rows.s, rows.targets[:, None]], dim=1)[::every])
    misfits, basis = table[:, 0].clamp_max(1).expm1(), table[:, 1:]
    misfits = misfits - misfits.mean()
    work.count("density", 2 * len(table) * head.size)
    work.count("gram", 8 * basis.numel() * basis.shape[1])
    dual = torch.linalg.pinv(basis.T @ basis, rtol=1e-10, hermitian=True) @ basis.T
    step, leverages = dual @ misfits, (dual.T * basis).sum(dim=1)
    # James and Stein's shrinkage: a step that is mostly noise is mostly left out.
    signal, noise = (basis @ step).square().sum(), leverages @ misfits.square()
    step, flat = step.view(len(terms), -1) * (1 - noise / (signal + TINY)).relu(), head.flat()
    head.split(flat)[-1][[[term] for term in terms], columns] -= step
    return head.with_flat(flat)
