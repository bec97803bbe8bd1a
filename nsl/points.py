"""Points as a Python program holds them: arrays, tensors, or columns by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from app.columns import by_column
from app.documents import MAX_FAULTS, refusal
from app.queries.checks import row_faults, time_faults
from app.queries.formats.table import Table
from app.queries.naming import unknown_column
from solver.errors import InvalidInputError
from solver.names import abridged, owner
from solver.problem import Problem
from solver.solution.evaluation import Array


@dataclass(frozen=True, eq=False)
class Points:
    """Points that lie in the domain, and the form that their values should take."""

    rows: Tensor
    """(N, columns) in float64 on the CPU, still joined to the user's tensors for autograd."""
    times: Array | float | None
    """One for each row (N,), one for all, or None for the last."""
    shape: tuple[int, ...]
    like: Tensor | None
    """The user's most precise tensor, or None if all that was given is numpy's."""


def read_points(
    problem: Problem, points: Any, time: Any, parameters: Mapping[str, Any] | None
) -> Points:
    """Broadcast all that was given into rows, and refuse what the service would refuse."""
    names = problem.domain.names
    fixed = by_column(names, parameters or {}, "parameters")
    if (named := _by_name(points)) is None:
        given = _by_position(points, [name for name in names if name not in fixed])
    else:
        given = by_column(names, named, "points")
    if twice := [name for name in fixed if name in given]:
        raise refusal("/parameters", f"The points have a column {twice[0]} too. Keep one.")
    given |= fixed
    if "t" in given and time is not None:
        raise refusal("/time", "The points have a column of times too. Keep one.")
    times = _times(given.pop("t", time))
    if stray := [str(name) for name in given if name not in names]:
        raise refusal("/points", unknown_column(f"column as '{stray[0]}'", stray[0], names))
    if missing := [name for name in names if name not in given]:
        raise refusal("/points", f"Give a value for {abridged(missing)} too.")

    columns = [_real(given[name]) for name in names]
    shape = _common_shape(dict(zip(names, columns, strict=True)), times)
    rows = torch.stack([column.expand(shape).reshape(-1) for column in columns], dim=1)
    tensors = [value for value in (*given.values(), time) if isinstance(value, Tensor)]
    like = max(tensors, key=lambda t: (t.is_floating_point(), t.element_size()), default=None)
    if times is not None and times.ndim:
        return _checked(problem, Points(rows, np.broadcast_to(times, shape).ravel(), shape, like))
    return _checked(problem, Points(rows, None if times is None else float(times), shape, like))


def _by_name(points: Any) -> dict[str, Any] | None:
    """A dict's, a data frame's or a structured array's columns, which need not be in order."""
    if isinstance(points, np.ndarray):
        names = points.dtype.names
    else:
        names = points if isinstance(points, Mapping) else getattr(points, "columns", None)
    return None if names is None else {name: points[name] for name in names}


def _by_position(points: Any, names: list[str]) -> dict[str, Any]:
    array = points if isinstance(points, Tensor) else _array(points)
    if len(names) == 1 and array.ndim < 2:
        return {names[0]: array}
    if array.shape[-1:] != (len(names),):
        raise refusal(
            "/points",
            f"The points have the shape {tuple(array.shape)}. Give the shape (..., {len(names)}), "
            f"for {abridged(names)}, or a dict of columns by name.",
        )
    return {name: array[..., column] for column, name in enumerate(names)}


def _array(value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        detail = "Give rows of equal length. Join tensors with torch.stack, or give them by name."
        raise refusal("/points", detail) from None
    if array.dtype.kind not in "fiu":
        raise refusal("/points", f"Give real numbers, not {array.dtype.name}.")
    return array


def _real(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        return torch.from_numpy(np.array(_array(value), dtype=np.float64))
    if value.is_complex():
        raise refusal("/points", "Give real numbers, not complex ones.")
    return value.to("cpu", torch.float64)


def _times(time: Any) -> Array | None:
    if time is None:
        return None
    if isinstance(time, Tensor):
        if time.requires_grad:
            raise refusal("/time", "Gradients are for axes and parameters. Detach the time.")
        time = time.cpu().numpy()
    times = _array(time)
    # In float32, 0.3 is later than an end of 0.3. Its shortest decimal is what was meant.
    return (times.astype(str) if times.dtype == np.float32 else times).astype(np.float64)


def _common_shape(columns: Mapping[str, Tensor], times: Array | None) -> tuple[int, ...]:
    shapes = {name: tuple(column.shape) for name, column in columns.items()}
    shapes |= {} if times is None else {"t": times.shape}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(dict.fromkeys(f"{owner(n)} {shape}" for n, shape in shapes.items()))
        raise refusal("/points", f"These shapes do not broadcast together: {listed}.") from None


def _checked(problem: Problem, points: Points) -> Points:
    rows, names = points.rows.detach().numpy(), problem.domain.names
    if isinstance(points.times, np.ndarray):
        table, faults = Table([*names, "t"], np.column_stack([rows, points.times])), []
    else:
        table, faults = Table(names, rows), list(time_faults(problem, points.times, "/time"))
    if faults := [*faults, *islice(row_faults(table, rows, problem), MAX_FAULTS)]:
        raise InvalidInputError(faults)
    return points
