"""Finding when, where and why a nonlinear solve cannot go on."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple, NoReturn

import numpy as np

from solver.errors import BreakdownError
from solver.grids.volumes.boundary import condition_on
from solver.grids.volumes.cells import Cells, Patches
from solver.grids.volumes.mesh import Array, Indices
from solver.grids.volumes.nonlinear.laws import Laws
from solver.grids.volumes.nonlinear.terms import Term
from solver.grids.volumes.stepping import Stride
from solver.problem import Formula
from solver.problem.coupling import inner_formulas, place_in_words, root_bases, uses_state
from solver.problem.formulas import graph
from solver.problem.formulas.branches import needed_where
from solver.problem.formulas.graph import Node

# The grid's own error can take a formula below 0 by this share of its largest value so far.
SLACK = 5e-3
# Where no step can be taken, a capacity below this share of its largest value is to blame.
VANISHED = 1e-5
BISECTIONS = 30
# u blows up if, at the rate at which it changes, it would double within this share of the run.
SUDDEN = 1e-6


class Sign(NamedTuple):
    """A formula that must not turn negative, and what it means if it does."""

    node: Node
    cause: str
    mend: str


class _Watched(NamedTuple):
    values: Callable[[float, Array], Array]
    places: Array
    cells: Indices


class Guards:
    """Watches the formulas that must keep their signs, in the cells and at Dirichlet values."""

    def __init__(
        self, laws: Laws, cells: Cells, draws: Array, values: Callable[[Array], Array]
    ) -> None:
        """`values` gives the fields from the unknowns of a step."""
        self._laws, self._cells, self._draws, self._values = laws, cells, draws, values
        self._signs = list(_signs(laws))
        self._largest = np.zeros((len(self._signs), 1, 1))
        sites = [None, *cells.patches] if self._signs else []
        self._watched = list(filter(None, map(self._watching, sites)))

    def hold(self, t: float, u: Array) -> bool:
        """Tell whether every formula has its sign."""
        return self._broken(t, u, SLACK) is None

    def check(self, t: float, u: Array) -> None:
        """Raise `BreakdownError` if a formula has lost its sign."""
        if broken := self._broken(t, u, SLACK):
            self._fail(t, u, *broken)

    def check_step(self, stride: Stride) -> None:
        """The same for a step, with the time within it at which the sign was lost."""
        if not self._watched:
            return
        after = self._values(stride.after)
        for watched in self._watched:
            now = np.nan_to_num(watched.values(stride.stop, after))
            self._largest = np.maximum(self._largest, now.max(axis=(1, 2), keepdims=True))
        if self.hold(stride.stop, after):
            return
        sound, lost = stride.start, stride.stop
        for _ in range(BISECTIONS):
            middle = (sound + lost) / 2
            sound, lost = (
                (middle, lost)
                if self.hold(middle, self._values(stride.at(middle)))
                else (sound, middle)
            )
        self.check(lost, self._values(stride.at(lost)))

    def give_up(self, t: float, u: Array, rates: Array, worst: int) -> NoReturn:
        """Say why no step can be taken. `worst` is the unknown that the last one failed at."""
        if broken := self._broken(t, u, -VANISHED, "capacity"):
            self._fail(t, u, *broken)
        problem, fields = self._laws.problem, len(self._laws.columns)
        if (faulty := ~np.isfinite(rates)).any():
            worst = int(faulty.argmax())
        draw, cell, field = np.unravel_index(worst, (len(self._draws), self._cells.count, fields))
        where = self._where(t, u, int(draw), int(cell), self._cells.centroids[cell])
        name, speed = problem.unknowns[field].name, abs(rates[worst])
        if faulty.any() and abs(u[worst]) < 1e100:
            cause = f"A formula in the equation of {name} is not finite {where}."
            raise BreakdownError(f"{cause} Make it finite for the values that occur.", t)
        if not speed * SUDDEN * problem.end <= np.abs(u[field::fields]).max() or faulty.any():
            raise BreakdownError(
                f"The solution blows up {where}: {name} changes faster than any step can follow. "
                "Check the signs of 'source' and 'decay', or end the solve before that.",
                t,
            )
        raise BreakdownError(
            f"Newton's iteration stalls {where}. A formula may jump as {name} changes: smooth it, "
            f"as with tanh({name} / w) for a small w.",
            t,
        )

    def _watching(self, patches: Patches | None) -> _Watched | None:
        laws, cells = self._laws, self._cells
        own = np.arange(cells.count) if patches is None else patches.cells
        places = cells.centroids if patches is None else patches.places
        term, held = Term(laws.problem, self._draws, cells.count, len(own)), False
        where = term.at_places(places)
        state = {column: term.cell(own, field) for field, column in enumerate(laws.columns)}
        for column, equation in zip(laws.columns, laws.equations, strict=True):
            if patches and (condition := condition_on(equation, patches)).kind == "dirichlet":
                state[column], held = term.of(condition.value.node, state, where), True
        if patches is not None and not held:
            return None
        values = [term.of(sign.node, state, where) for sign in self._signs]
        return _Watched(term.evaluator(values), places, own)

    def _broken(
        self, t: float, u: Array, slack: float, about: str = ""
    ) -> tuple[Sign, int, int, Array] | None:
        """Return a sign that is lost, with the draw, the cell and the place."""
        chosen = np.array([about in sign.cause for sign in self._signs])[:, None, None]
        for watched in self._watched:
            values = watched.values(t, u)
            largest = np.maximum(self._largest, np.nan_to_num(values).max((1, 2), keepdims=True))
            lack = np.where(chosen & (values < -slack * largest), values, np.inf)
            if lack.min() < np.inf:
                sign, draw, site = np.unravel_index(lack.argmin(), lack.shape)
                return self._signs[sign], int(draw), int(watched.cells[site]), watched.places[site]
        return None

    def _fail(self, t: float, u: Array, sign: Sign, draw: int, cell: int, at: Array) -> NoReturn:
        raise BreakdownError(f"{sign.cause} {self._where(t, u, draw, cell, at)}. {sign.mend}", t)

    def _where(self, t: float, u: Array, draw: int, cell: int, place: Array) -> str:
        values = u.reshape(len(self._draws), self._cells.count, -1)[draw, cell]
        return place_in_words(self._laws.problem, t, [*place, *self._draws[draw]], values.tolist())


def _signs(laws: Laws) -> Iterator[Sign]:
    problem, axes = laws.problem, range(laws.problem.domain.dimension)
    keep = "Bound it with max(..., 0), or end the solve before that."
    for unknown, equation in zip(problem.unknowns, laws.equations, strict=True):
        if uses_state(problem, equation.diffusion):
            entries = [[laws.coefficient(equation.diffusivity(i, j)) for j in axes] for i in axes]
            minors = [entries[i][i] for i in axes]
            for i, j in combinations(axes, 2) if equation.diffusion_shape == "matrix" else ():
                both = graph.apply("mul", entries[i][i], entries[j][j])
                minors.append(graph.apply("sub", both, graph.apply("mul", *[entries[i][j]] * 2)))
            cause = f"The diffusion of {unknown.name} turns negative"
            yield from (Sign(minor, cause, keep) for minor in dict.fromkeys(minors))
        if equation.capacity and uses_state(problem, equation.capacity):
            cause = f"The capacity of {unknown.name} falls to 0"
            yield Sign(laws.coefficient(equation.capacity), cause, "Keep it positive.")
        nodes = [formula.node for formula in inner_formulas(equation)]
        needed = needed_where(nodes)
        for root, base in root_bases(problem, nodes).items():
            taken = graph.apply("where", needed[root], base, graph.ZERO)
            if not any(taken.columns >> c & 1 for u in problem.unknowns for c in u.gradient):
                cause = f"The equation of {unknown.name} takes a root of a negative number"
                yield Sign(laws.coefficient(Formula(taken)), cause, keep)
