"""Checks that formulas stay within the coordinates of the tables they call."""

import torch
from torch import Tensor

from solver.problem.document import Document, Path, pointer
from solver.problem.domain import Domain
from solver.problem.formulas import graph
from solver.problem.formulas.branches import needed_where
from solver.problem.formulas.formula import ArrayFormula, ArrayFormulas, Formula
from solver.problem.formulas.tables import Table
from solver.tensors import bisected
from solver.validation.probes import BISECTIONS, Probe


def check_coverage(
    document: Document,
    path: Path,
    formula: Formula | ArrayFormula,
    probe: Probe,
    domain: Domain,
    unplaced: int = 0,
) -> None:
    """Report each coordinate that the formula overruns, except in a branch that is not taken.

    `unplaced` has a bit for each column of which the probe does not know the range.
    """
    if not formula.node.uses_tables:
        return
    needed = needed_where([formula.node])
    calls = [(n, n.lookup) for n in graph.ordered([formula.node]) if isinstance(n.lookup, Table)]
    nodes = [
        graph.filled(part, call.shape)
        for call, _ in calls
        for part in (needed[call], *call.arguments)
    ]
    columns = iter(ArrayFormulas(nodes)(probe.times, probe.points))
    axes = 2**domain.dimension - 1  # as a set of bits
    for call, table in calls:
        taken = next(columns) != 0
        for index, argument in enumerate(call.arguments):
            values = next(columns)
            values = values[taken & ~values.isnan()]
            place = ("tables", table.name, "coordinates", index)
            if not len(values) or argument.columns & unplaced or not document.sound(*place):
                continue
            if gap := table.gap(index, float(values.min()), float(values.max())):
                mend = "Extend the table, or hold the argument within it with min and max."
                if argument.uses_time and not argument.columns & axes:
                    watched = ArrayFormulas(
                        graph.filled(n, call.shape) for n in (needed[call], argument)
                    )
                    mend = _mend_in_time(watched, table.interpolant.coordinates[index], probe)
                document.reject(place, f"{pointer(path)} leaves this table. {gap} {mend}")


def _mend_in_time(call: ArrayFormulas, lines: Tensor, probe: Probe) -> str:
    """Say what to do about a time that a table lacks. `call` is (whether taken, the argument)."""
    first, last = float(lines[0]), float(lines[-1])

    def lacks(time: Tensor) -> Tensor:
        taken, values = call(float(time), probe.points)
        return torch.any((taken != 0) & ((values < first) | (values > last)))

    start = torch.zeros((), dtype=torch.float64)
    if lacks(start):
        return (
            f"A solve starts at t = 0. Call the table with t + {first:.10g} to start at its first "
            "time, or extend it back to the start."
        )
    latest, _ = bisected(lacks, start, probe.times.max(), BISECTIONS)
    units = "If the table counts time in other units than the equation, convert, as with t/3600."
    shorten = f"Give a 'time.end' of at most {float(latest):.8g}, or extend" if latest else "Extend"
    return (
        f"{shorten} the table in time. If its data repeat, call it with mod(..., the period). "
        f"{units}"
    )
