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
MOST_NUMBERS = 4_000_000
# The moments that are set right are those of z cut off here, so that far tails do not rule them.
TESTED = 2.0


def debiased(head: Head, rows: Rows) -> Head:
    """Add the quadratic in z, linear in time, that gives the right first and second moments.

    No fit may have seen the rows.
    """
    e, features = head.dimension, head.output.coefficients.shape[1]
    columns = [*range(e), head.inputs - 1, *range(features - e * (e + 1) // 2, features)]
    terms = [0, *time_terms(head)[:1]]

    def quadratics(z: Tensor, s: Tensor) -> Tensor:
        products = z[:, head.pairs[0]] * z[:, head.pairs[1]]
        parts = torch.cat([z, torch.ones_like(z[:, :1]), products], dim=1)
        return (head.output.basis(s)[:, terms, None] * parts[:, None]).flatten(1)

    every = len(rows.z) * len(terms) * len(columns) // MOST_NUMBERS + 1
    z, s, targets = (part[::every] for part in rows)
    values = chunked(lambda both: head(both[:, :e], both[:, e:]), torch.cat([z, s], dim=1))
    misfits = (values - targets).clamp_max(1).expm1()
    misfits = misfits - misfits.mean()
    basis, tests = quadratics(z, s), quadratics(z.clamp(-TESTED, TESTED), s)
    work.count("density", len(z) * head.size)
    work.count("gram", 12 * basis.numel() * basis.shape[1])
    dual = torch.linalg.pinv(tests.T @ basis, rtol=1e-10) @ tests.T
    step, gains = dual @ misfits, (dual * (basis.T @ basis @ dual)).sum(dim=0)
    # James and Stein's shrinkage: a step that is mostly noise is mostly left out.
    signal, noise = (basis @ step).square().sum(), gains @ misfits.square()
    step, flat = step.view(len(terms), -1) * (1 - noise / (signal + TINY)).relu(), head.flat()
    head.split(flat)[-1][[[term] for term in terms], columns] -= step
    return head.with_flat(flat)
