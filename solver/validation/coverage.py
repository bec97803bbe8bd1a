"""Checks that formulas stay within the coordinates of the tables they call."""

from solver.problem.document import Document, Path, pointer
from solver.problem.formulas import graph
from solver.problem.formulas.branches import needed_where
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.tables import Table
from solver.validation.probes import Probe


def check_coverage(document: Document, path: Path, formula: Formula, probe: Probe) -> None:
    """Report each coordinate that the formula overruns, except in a branch that is not taken."""
    if not formula.node.uses_tables:
        return
    needed = needed_where([formula.node])
    calls = [(n, n.lookup) for n in graph.ordered([formula.node]) if isinstance(n.lookup, Table)]
    nodes = [part for call, _ in calls for part in (needed[call], *call.arguments)]
    columns = iter(FormulaList(map(Formula, nodes))(probe.times, probe.points).T)
    for _, table in calls:
        taken = next(columns) != 0
        for argument in range(table.dimension):
            values = next(columns)
            values = values[taken & ~values.isnan()]
            place = ("tables", table.name, "coordinates", argument)
            if len(values) and document.sound(*place):
                gap = table.gap(argument, float(values.min()), float(values.max()))
                if gap:
                    document.reject(place, f"{pointer(path)} leaves this table. {gap}")
