"""Formulas with vectors and matrices, each beside what numpy makes of it."""

from typing import Any

import numpy as np
import torch

from solver.problem import compile_problem
from solver.problem.formulas.formula import ArrayFormula

A = np.array([[1, 2, 0, -1], [0.5, -1, 3, 1], [2, 1, 1, 0.25], [-1, 0, 2, 1.5]])
W, K = np.array([0.5, -1, 2, 0]), np.arange(1, 5)
OPEN = {"min": "-inf", "max": "inf"}


def varying(x, c):
    return np.array([[c, x[0], 0, 1], [x[1], 1, x[2], 0], [0, c * x[3], 2, 0], [1, 0, 0, x[0]]])


# Each gives a vector of four from the axes x (4,), the parameter c and the time t.
VECTORS = {
    "x - x^3 + c*t": lambda x, c, t: x - x**3 + c * t,
    "transpose(A) @ tanh(A @ x)": lambda x, c, t: A.T @ np.tanh(A @ x),
    "A @ sin(A @ sin(A @ x))": lambda x, c, t: A @ np.sin(A @ np.sin(A @ x)),
    "x @ A + w": lambda x, c, t: x @ A + W,
    "(shift(x, 1) - shift(x, -2))*shift(x, -1)": lambda x, c, t: (
        (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1)
    ),
    "shift(sin(x*shift(x, 1, c)), -1, x[2]) + shift(x, 9, 2)": lambda x, c, t: (
        np.r_[x[1], np.sin(x[:3] * x[1:])] + 2
    ),
    "-x/norm(x)^3 + mean(x^2)*w": lambda x, c, t: -x / np.linalg.norm(x) ** 3 + np.mean(x**2) * W,
    "prod(x)*x + max(x)*index(x) - min(x*w)": lambda x, c, t: (
        x.prod() * x + x.max() * K - (x * W).min()
    ),
    "where(x > 0, sqrt(x), c*x) + max(x, 0)": lambda x, c, t: (
        np.where(x > 0, np.sqrt(abs(x)), c * x) + np.maximum(x, 0)
    ),
    "where(w, x^2, 1) + (index(x) == 2 and x < c)": lambda x, c, t: (
        np.where(W, x**2, 1) + ((K == 2) & (x < c))
    ),
    "where(x[1] > 0, sqrt(x)[1], 0)*x": lambda x, c, t: np.sqrt(max(x[0], 0)) * x,
    "abs(x)^index(x)": lambda x, c, t: abs(x) ** K,
    "A @ exp(listed/9)": lambda x, c, t: A @ np.exp(np.r_[x[1], x[0] * x[2], c, x @ x] / 9),
    "B @ x + diag(B) + B[2]": lambda x, c, t: (
        varying(x, c) @ x + varying(x, c).diagonal() + varying(x, c)[1]
    ),
    "(transpose(B) @ diag(x) @ A)[3] + sin(B*A) @ w": lambda x, c, t: (
        (varying(x, c).T @ np.diag(x) @ A)[2] + np.sin(varying(x, c) * A) @ W
    ),
    "A @ diag(x) @ x * (w @ x) + A[2, 3] + 0*x": lambda x, c, t: A @ x**2 * (W @ x) + 3,
    "c*(A @ x^2) + line(x/4)*sum(x > 0)": lambda x, c, t: c * (A @ x**2) + x / 2 * (x > 0).sum(),
    "where(x > 0, sqrt(x) + x*sqrt(x), 0)": lambda x, c, t: np.sqrt(x.clip(0)) * (1 + x),
    "0*x + t": lambda x, c, t: 0 * x + t,
    "w": lambda x, c, t: W,
    "x": lambda x, c, t: x,
}


def density(**changes: Any) -> dict[str, Any]:
    """A density of four open columns and one parameter. `a__b=1` sets the field b of a."""
    document: dict[str, Any] = {
        "domain": {"axes": [{"name": "x", "size": 4, **OPEN}]},
        "parameters": [{"name": "c", "min": 0.2, "max": 0.8}],
        "definitions": {
            "A": A.tolist(),
            "w": W.tolist(),
            "listed": ["x[2]", "x[1]*x[3]", "c", "x @ x"],
            "B": [
                ["c", "x[1]", 0, 1],
                ["x[2]", 1, "x[3]", 0],
                [0, "c*x[4]", 2, 0],
                [1, 0, 0, "x[1]"],
            ],
        },
        "tables": {"line": {"coordinates": [[-9, 0, 9]], "values": [-18, 0, 18]}},
        "equation": {"form": "fokker-planck", "drift": ["-x"], "noise": 1},
        "initial": "exp(-sum(x^2))",
        "time": {"end": 1},
    }
    for key, value in changes.items():
        *sections, field = key.split("__")
        part = document
        for section in sections:
            part = part.setdefault(section, {})
        part[field] = value
        if value is None:
            part.pop(field)
    return document


def vector(text: str) -> ArrayFormula:
    return compile_problem(density(equation__drift=[text])).dynamics.drift_formula


def points(count: int = 6) -> torch.Tensor:
    generator = torch.Generator().manual_seed(0)
    return 4 * torch.rand(count, 5, generator=generator, dtype=torch.float64) - 2


def slopes(values: torch.Tensor, at: torch.Tensor) -> torch.Tensor:
    """Return the gradients (N, columns) of values (N,), by autograd."""
    return torch.autograd.grad(values.sum() + 0 * at.square().sum(), at, create_graph=True)[0]


def drifting_plane():
    """A plane with its own slope along each of four axes, carried by two parameters."""
    plane = "w @ (x - t*a) / 4"
    return {
        "domain": {"axes": [{"name": "x", "size": 4, "min": 0, "max": 1}]},
        "parameters": [{"name": "c", "size": 2, "min": 0, "max": 0.5}],
        "definitions": {"w": "index(x)", "a": ["c", 0, 0]},
        "equation": {"velocity": ["a"]},
        "initial": plane,
        "boundary": {"x-": {"type": "dirichlet", "value": plane}},
        "time": {"end": 1},
        "solver": {"tolerance": 0.001},
    }


def drifting_plane_at(points):
    """The solution of `drifting_plane` at its end."""
    return points @ np.array([1, 2, 3, 4, -1, -2]) / 4
