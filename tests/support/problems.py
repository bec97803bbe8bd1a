"""Tiny real problems with known solutions."""

from typing import Any

import numpy as np

Json = dict[str, Any]


def wave(**solver: Any) -> Json:
    """A sine wave that travels round a ring: the quickest job there is."""
    return {
        "name": "A wave",
        "domain": {"axes": [{"name": "x", "min": 0, "max": 1, "periodic": True}]},
        "equation": {"velocity": [1]},
        "initial": "sin(2*pi*x)",
        "exact": "sin(2*pi*(x - t))",
        "time": {"end": 0.5},
        "solver": {"tolerance": 1e-2, "max_seconds": 60, **solver},
    }


def wave_error(values: list[float], x: np.ndarray, t: float, c: Any = 1.0) -> float:
    """The RMS error over the standard deviation, which is what `tolerance` bounds."""
    exact = np.sin(2 * np.pi * (x - c * t))
    return float(np.sqrt(np.mean((np.array(values) - exact) ** 2)) / exact.std())


def wave_of_any_speed() -> Json:
    """The wave with a parameter, and a saved time between its ends."""
    return wave() | {
        "parameters": [{"name": "c", "min": 0.5, "max": 1}],
        "equation": {"velocity": ["c"]},
        "exact": "sin(2*pi*(x - c*t))",
        "time": {"end": 0.5, "save": [0.25]},
    }


def stepping_wave(steps: int = 60) -> Json:
    """Enough steps that a fault finds the job in mid-solve."""
    return wave(steps=steps, targets="previous")


def endless_wave() -> Json:
    """A job that runs until it is stopped."""
    return wave(steps=20_000, targets="previous", tolerance=1e-9, max_seconds=3600)


def fading_wave(**solver: Any) -> Json:
    """The wave with a diffusivity as its parameter, so that the steps between saves matter."""
    return wave(max_seconds=600, **solver) | {
        "parameters": [{"name": "D", "min": 0.01, "max": 0.03}],
        "equation": {"velocity": [1], "diffusion": "D"},
        "exact": "exp(-4*pi^2*D*t) * sin(2*pi*(x - t))",
        "time": {"end": 0.5, "save": [0.25]},
    }
