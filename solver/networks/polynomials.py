"""Polynomials in several variables, as sums of products of Chebyshev polynomials."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product

import torch
from torch import Tensor

from solver import work

Term = dict[int, int]
"""The degree of each variable that a term uses."""


def up_to(degree: int, variables: Sequence[int]) -> list[Term]:
    """List the terms of at most a total degree, the constant first."""
    chosen = (combinations_with_replacement(variables, total) for total in range(degree + 1))
    return [dict(Counter(term)) for terms in chosen for term in terms]


def highest_degree(variables: int, most_terms: int, most: int) -> int:
    """Return the highest total degree, up to `most`, that has no more than so many terms."""
    fitting = (q for q in range(most + 1) if math.comb(variables + q, q) <= most_terms)
    return max(fitting, default=0)


def products(first: Sequence[Term], second: Sequence[Term]) -> list[Term]:
    """Multiply each term of one list by each of another, which has other variables."""
    return [a | b for a, b in product(first, second)]


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Term j is the product of the entries `factors[j]` of a table.

    With v variables, entry n v + i of that table is the Chebyshev polynomial T_n of variable i.
    """

    factors: Tensor  # (terms, f), integers
    coefficients: Tensor  # (terms, outputs)

    @staticmethod
    def zero(terms: Sequence[Term], variables: int, outputs: int, like: Tensor) -> "Polynomial":
        """Make the polynomial whose coefficients are all 0."""
        rows = [[degree * variables + i for i, degree in term.items()] for term in terms]
        width = max(1, *map(len, rows))
        factors = torch.tensor([row + [0] * (width - len(row)) for row in rows], device=like.device)
        return Polynomial(factors, like.new_zeros(len(rows), outputs))

    @staticmethod
    def fitted(terms: Sequence[Term], variables: Tensor, values: Tensor) -> "Polynomial":
        """Fit values (N, outputs) at variables (N, v) by least squares."""
        blank = Polynomial.zero(terms, variables.shape[1], 0, variables)
        basis = blank.basis(variables)
        work.count("gram", 8 * basis.numel() * (len(terms) + values.shape[1]))
        # The small ridge stands in for the terms that the points cannot tell apart.
        ridge = torch.diag(1e-13 * basis.norm(dim=0) + 1e-100)
        padded = torch.cat([values, values.new_zeros(len(terms), values.shape[1])])
        found = torch.linalg.lstsq(torch.cat([basis, ridge]), padded, driver="gels")
        return Polynomial(blank.factors, found.solution.contiguous())

    def __call__(self, variables: Tensor) -> Tensor:
        """Evaluate at variables (N, v): (N, outputs)."""
        return self.basis(variables) @ self.coefficients

    def plus(self, other: "Polynomial") -> "Polynomial":
        """Add one that has the same variables and outputs."""
        width, pad = max(self.factors.shape[1], other.factors.shape[1]), torch.nn.functional.pad
        factors = [pad(each.factors, (0, width - each.factors.shape[1])) for each in (self, other)]
        return Polynomial(torch.cat(factors), torch.cat([self.coefficients, other.coefficients]))

    def basis(self, variables: Tensor) -> Tensor:
        """Return the terms (N, terms) at variables (N, v)."""
        work.count("formula", 2 * len(variables) * self.factors.numel(), 8)
        rows = variables.T
        table = [torch.ones_like(rows), rows]
        while len(table) * len(rows) <= self._last_entry:
            table.append(2 * rows * table[-1] - table[-2])
        entries = torch.cat(table)
        first, *others = (entries[column] for column in self.factors.T)
        return math.prod(others, start=first).T

    @cached_property
    def _last_entry(self) -> int:
        return int(self.factors.max())
