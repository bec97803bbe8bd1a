"""Joining the fields' steps into the one that is stored, and parting it again to resume."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from solver.problem import Problem
from solver.problem.box import Box
from solver.solution.files import loaded, saved
from solver.steps import Step

Json = dict[str, Any]


def joined(problem: Problem, steps: Sequence[Step]) -> Step:
    """Return the first field's step, with every field's part under `fields`, and one verdict."""
    if not problem.fields:
        return steps[0]
    named = {unknown.name: step for unknown, step in zip(problem.unknowns, steps, strict=True)}
    first, box = steps[0], Box(problem.domain)
    networks = {name: loaded(step.network, box)[0][1] for name, step in named.items()}
    whole = replace(networks[problem.unknowns[0].name], fields=networks)
    metrics = {
        **first.metrics,
        "residual": max(step.metrics["residual"] for step in steps),
        "limited_by": next(filter(None, (step.metrics["limited_by"] for step in steps)), None),
        **{key: sum(step.metrics[key] for step in steps) for key in ("iterations", "weights")},
        **{key: steps[-1].metrics[key] for key in ("seconds", "work", "allowance")},
        "fields": {name: step.metrics for name, step in named.items()},
    }
    snapshots = {name: step.snapshot for name, step in named.items() if step.snapshot}
    return replace(
        first,
        network=saved([(first.time, whole)]),
        metrics=metrics,
        snapshot=_snapshot(snapshots) if snapshots else None,
        seconds=steps[-1].seconds,
        warnings=[f"Field {name}: {text}" for name, s in named.items() for text in s.warnings],
        converged=None if first.converged is None else all(step.converged for step in steps),
    )


def parted(problem: Problem, step: Step, name: str) -> Step:
    """Return one field's part of a stored step."""
    if not problem.fields:
        return step
    ((time, whole),) = loaded(step.network, Box(problem.domain))
    return replace(
        step,
        network=saved([(time, whole.fields[name])]),
        metrics=step.metrics["fields"][name],
        snapshot=step.snapshot and step.snapshot["fields"][name],
    )


def _snapshot(fields: dict[str, Json]) -> Json:
    """The first field's figures, but the relative errors are those of the worst field."""
    whole = {**next(iter(fields.values())), "fields": fields}
    for key in ("estimated_error", "exact_error", "between"):
        parts = [snapshot[key]["relative"] for snapshot in fields.values() if snapshot.get(key)]
        if whole.get(key) and None not in parts:
            whole[key] = whole[key] | {"relative": max(parts)}
    return whole
