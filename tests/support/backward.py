"""Backward problems whose solutions are known."""

import numpy as np
from scipy.special import ndtr


def open_axis(name, size=None, low="-inf"):
    return {"name": name, "min": low, "max": "inf", **({"size": size} if size else {})}


def backward(axes, interest, terminal=None, end=1, tolerance=0.01, **equation):
    """A problem on these axes. Without `terminal` it is steady."""
    timed = {"time": {"steady": True}}
    if terminal is not None:
        timed = {"terminal": terminal, "time": {"end": end}}
    return {
        "domain": {"axes": axes, **({"interest": interest} if interest else {})},
        "equation": {"form": "backward", **equation},
        "solver": {"tolerance": tolerance, "max_seconds": 600},
        **timed,
    }


def paying(**values):
    """Faces that stop paths. `x_min` is the key `x-`."""
    keys = (key.replace("_min", "-").replace("_max", "+") for key in values)
    pairs = zip(keys, values.values(), strict=True)
    return {"boundary": {key: {"type": "dirichlet", "value": value} for key, value in pairs}}


def spreading_wave(size=40):
    """The heat equation in many dimensions, for a range of diffusivities."""
    axes = [open_axis("x", size)]
    return backward(axes, {"x": [-1, 1]}, "cos(a @ x)", drift=[0], noise="sigma") | {
        "parameters": [{"name": "sigma", "min": 0.3, "max": 0.6}],
        "definitions": {"a": "0.3*cos(index(x))"},
        "exact": "cos(a @ x)*exp(-sigma^2*(a @ a)*(1 - t)/2)",
        "time": {"end": 1, "save": [0.5]},
    }


def put():
    """Black and Scholes's, for a range of volatilities and strikes."""
    equation = {"drift": ["0.05*s"], "noise": "sigma*s", "decay": 0.05}
    axes = [open_axis("s", low=0)]
    return backward(axes, {"s": [8, 13]}, "max(strike - s, 0)", tolerance=0.003, **equation) | {
        "parameters": [
            {"name": "sigma", "min": 0.2, "max": 0.5},
            {"name": "strike", "min": 10, "max": 12},
        ]
    }


def put_price(points, left=1.0):
    """Return the values (N,) and gradients (N, 3) of `put`, with so much time left."""
    s, sigma, strike = np.asarray(points, dtype=float).T
    spread, discount = sigma * np.sqrt(left), np.exp(-0.05 * left)
    high = np.log(s / strike / discount) / spread + spread / 2
    delta, by_strike = -ndtr(-high), discount * ndtr(spread - high)
    vega = s * np.sqrt(left / (2 * np.pi)) * np.exp(-(high**2) / 2)
    return strike * by_strike + s * delta, np.column_stack([delta, vega, by_strike])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
