"""The problems of the benchmarks. Section numbers are those of the method's paper."""

import math
from typing import Any

import numpy as np

Json = dict[str, Any]


def _axes(periodic: str = "", **ranges: tuple[Any, Any]) -> list[Json]:
    return [
        {"name": name, "min": low, "max": high, "periodic": name in periodic.split()}
        for name, (low, high) in ranges.items()
    ]


def _parameters(**ranges: tuple[float, float]) -> list[Json]:
    return [{"name": name, "min": low, "max": high} for name, (low, high) in ranges.items()]


def _known(exact: str, end: float, **more: Any) -> Json:
    return {"initial": exact, "exact": exact, "time": {"end": end}, **more}


def pulse(width: float | None) -> Json:
    """4.1.1, or with no width 4.1.2. The distance is to the nearest image of the centre."""
    varying = {"parameters": _parameters(nu=(0.05, 0.15), a=(0.5, 1))}
    return _known(
        "exp(-(mod(x - a*t + 0.5, 2) - 1)^2 / (2*nu^2))",
        1,
        domain={"axes": _axes("x", x=(0, 2))},
        equation={"velocity": ["a"]},
        **(varying if width is None else {"definitions": {"nu": width, "a": 1}}),
    )


_TURNING = "(x - c*cos(2*pi*t))^2 + (y - c*sin(2*pi*t))^2"


def rotation() -> Json:
    """4.2.1, turning anticlockwise on a background of 1, as its exact solution does."""
    return _known(
        f"1 + exp(-({_TURNING}) / (2*v^2))",
        1,
        domain={"axes": _axes(x=(-1, 1), y=(-1, 1)), "inside": "1 - x^2 - y^2"},
        parameters=_parameters(v=(0.05, 0.1), c=(0.2, 0.4)),
        equation={"velocity": ["-2*pi*y", "2*pi*x"]},
        boundary={"default": {"type": "dirichlet", "value": 1}},
    )


def vlasov() -> Json:
    """4.2.2."""
    return {
        "domain": {"axes": _axes("x v", x=(0, "2*pi"), v=(-6, 6))},
        "equation": {"velocity": ["v", "sin(x)"]},
        "initial": "exp(-v^2/2) / sqrt(2*pi)",
        "time": {"end": 4.5},
    }


def cylinder() -> Json:
    """4.3, with a third velocity component of 1, as its text and exact solution have."""
    return _known(
        f"1 + exp(-({_TURNING} + (mod(z - t, 2) - 1)^2) / (2*v^2))",
        2,
        domain={"axes": _axes("z", x=(-1, 1), y=(-1, 1), z=(0, 2)), "inside": "1 - x^2 - y^2"},
        parameters=_parameters(v=(0.05, 0.15), c=(0.3, 0.5)),
        equation={"velocity": ["-2*pi*y", "2*pi*x", 1]},
    )


def vortex() -> Json:
    """4.4.1."""
    return {
        "domain": {"axes": _axes(x=(0, 1), y=(0, 1))},
        "equation": {
            "velocity": [
                "-sin(pi*x)^2 * sin(2*pi*y) * cos(pi*t/8)",
                "sin(pi*y)^2 * sin(2*pi*x) * cos(pi*t/8)",
            ]
        },
        "initial": "(x - 0.5)^2 + (y - 0.75)^2 - 0.15^2",
        "level_set": True,
        "time": {"end": 8, "save": [4]},
    }


def deformed_sphere() -> Json:
    """4.4.2, with the coefficients (2, -1, -1) that make its field free of divergence."""
    terms = [(2, "xyz"), (-1, "yxz"), (-1, "zxy")]
    velocity = [
        f"{k}*sin(pi*{a})^2 * sin(2*pi*{b}) * sin(2*pi*{c}) * cos(pi*t/3)" for k, (a, b, c) in terms
    ]
    return {
        "domain": {"axes": _axes(x=(0, 1), y=(0, 1), z=(0, 1))},
        "equation": {"velocity": velocity},
        "initial": "(x - 0.35)^2 + (y - 0.35)^2 + (z - 0.35)^2 - 0.15^2",
        "level_set": True,
        "time": {"end": 3, "save": [1.5]},
    }


def plane_wave(d: int, end: float | None = None) -> Json:
    """4.5.2, which ends when the amplitude has halved; with `end`, 4.5.1."""
    names = [f"x{i}" for i in range(d)]
    return _known(
        f"2 + sin(pi*({' + '.join(names)} - {(d - 1) / 2} - {d}*t)) * exp(-0.1*pi^2*{d}*t)",
        end or math.log(2) / (0.1 * math.pi**2 * d),
        domain={"axes": _axes(" ".join(names), **dict.fromkeys(names, (-1, 1)))},
        equation={"velocity": [1] * d, "diffusion": 0.1},
    )


def gaussian(d: int) -> Json:
    """4.5.3, written in the covariance's eigenbasis, with the exact solution on the boundary."""
    names, index = [f"x{i}" for i in range(d)], np.arange(d)
    covariance = 2 * d * 0.05**2 * (2 * d * np.eye(d) + d - abs(index[:, None] - index))
    variances, vectors = np.linalg.eigh(covariance)
    squares, shrink = [], []
    for variance, vector in zip(variances.tolist(), vectors.T.tolist(), strict=True):
        along = " + ".join(f"{v}*({name} - t)" for v, name in zip(vector, names, strict=True))
        squares.append(f"({along})^2 / ({variance} + 0.1*t)")
        shrink.append(f"{variance} / ({variance} + 0.1*t)")
    return _known(
        "pulse",
        1,
        domain={"axes": _axes(**dict.fromkeys(names, (-3, 3)))},
        definitions={"pulse": f"1 + sqrt({' * '.join(shrink)}) * exp(-({' + '.join(squares)})/2)"},
        equation={"velocity": [1] * d, "diffusion": 0.05},
        boundary={"default": {"type": "dirichlet", "value": "pulse"}},
    )


_SIX = [f"x{i}" for i in range(6)]

# Problems that are not in the paper, and differ from its ones in kind.
OTHER_KINDS: dict[str, Json] = {
    "Three modes in 6 dimensions, with diffusion": _known(
        "sin(pi*(x0 + x1 - x3 - t))*exp(-0.06*pi^2*t) + 0.5*cos(pi*(2*x2 - x4 - t))"
        "*exp(-0.1*pi^2*t) + 0.3*sin(pi*(x0 + 2*x4 + x5 - 4*t))*exp(-0.12*pi^2*t)",
        1,
        domain={"axes": _axes(" ".join(_SIX), **dict.fromkeys(_SIX, (-1, 1)))},
        equation={"velocity": [1] * 6, "diffusion": 0.02},
    ),
    "A blob in a double gyre of unknown sway (2 + 1)": {
        "domain": {"axes": _axes(x=(0, 2), y=(0, 1))},
        "parameters": _parameters(sway=(0.1, 0.3)),
        "definitions": {"a": "sway*sin(pi*t/5)", "f": "a*x^2 + (1 - 2*a)*x"},
        "equation": {
            "velocity": [
                "-0.1*pi*sin(pi*f)*cos(pi*y)",
                "0.1*pi*cos(pi*f)*sin(pi*y)*(2*a*(x - 1) + 1)",
            ]
        },
        "initial": "exp(-((x - 1)^2 + (y - 0.5)^2) / 0.04)",
        "time": {"end": 8},
    },
    "A slotted disk with corners, half a turn (level set)": {
        "domain": {"axes": _axes(x=(-1, 1), y=(-1, 1)), "inside": "1 - x^2 - y^2"},
        "equation": {"velocity": ["-y", "x"]},
        "initial": "max(sqrt(x^2 + (y - 0.5)^2) - 0.3, min(0.05 - abs(x), 0.7 - y))",
        "level_set": True,
        "time": {"end": "pi"},
    },
    "Two peaks in a nonlinear 2D2V flow (4)": {
        "domain": {"axes": _axes(x=(-3, 3), y=(-3, 3), p=(-3, 3), q=(-3, 3))},
        "equation": {"velocity": ["p", "q", "-sin(x) - 0.3*y", "-sin(y) - 0.3*x"]},
        "initial": "exp(-4*((x - 0.7)^2 + y^2 + p^2 + q^2))"
        " + exp(-6*((x + 0.7)^2 + y^2 + p^2 + (q - 0.5)^2))",
        "boundary": {"default": {"type": "dirichlet", "value": 0}},
        "time": {"end": 2},
    },
    "A spot sheared and diffused, of unknown diffusivity (2 + 1)": _known(
        "0.02 / sqrt(xx*yy - xy^2) * exp(-(yy*x^2 - 2*xy*x*y + xx*y^2) / (2*(xx*yy - xy^2)))",
        2,
        domain={"axes": _axes(x=(-4, 4), y=(-2, 2))},
        parameters=_parameters(D=(0.005, 0.02)),
        definitions={
            "yy": "0.02 + 2*D*t",
            "xy": "0.02*t + D*t^2",
            "xx": "0.02*(1 + t^2) + 2*D*(t + t^3/3)",
        },
        equation={"velocity": ["y", 0], "diffusion": "D"},
        boundary={"default": {"type": "dirichlet", "value": 0}},
    ),
    "A peak of width 0.02 on a wave, in 8 dimensions": _known(
        "sin(pi*(x0 - x7 - 0.2*t)) + exp(-("
        + " + ".join(f"(x{i} - 0.2 - {0.3 if i == 0 else 0.1}*t)^2" for i in range(8))
        + ") / 0.0008)",
        1,
        domain={
            "axes": _axes(
                " ".join(f"x{i}" for i in range(8)), **{f"x{i}": (-1, 1) for i in range(8)}
            )
        },
        equation={"velocity": [0.3] + [0.1] * 7},
    ),
}
