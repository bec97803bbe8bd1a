"""A small problem of each form, by name."""

from tests.support import plasmas
from tests.support.problems import Json, fading_wave, wave

LOOSE = {"tolerance": 0.03, "max_seconds": 60}
UNIT = {"name": "x", "min": 0, "max": 1}
OPEN = {"name": "x", "min": "-inf", "max": "inf"}

FORMS: dict[str, Json] = {
    "advection": wave(steps=5, targets="previous"),
    "diffusion": fading_wave(),
    "grid": wave(method="grid"),
    "steady": {
        "domain": {"coordinates": "spherical", "axes": [UNIT]},
        "equation": {"diffusion": 1, "decay": 4},
        "boundary": {"x+": {"type": "dirichlet", "value": 1}},
        "time": {"steady": True},
        "solver": LOOSE,
    },
    "plasma": plasmas.wave(0.05, 0.5, solver=LOOSE),
    "vectors": {
        "domain": {"axes": [UNIT | {"size": 3, "periodic": True}]},
        "equation": {"velocity": ["index(x)"]},
        "initial": "sum(sin(2*pi*x))",
        "time": {"end": 0.2},
        "solver": LOOSE,
    },
    "coupled fields": {
        "domain": {"axes": [UNIT | {"periodic": True}]},
        "fields": {
            "a": {"equation": {"velocity": [1], "source": "-a*b/4"}, "initial": "2 + sin(2*pi*x)"},
            "b": {"equation": {"source": "-a*b/4"}, "initial": "2 + cos(2*pi*x)"},
        },
        "time": {"end": 0.1},
        "solver": LOOSE,
    },
    "density": {
        "domain": {"axes": [OPEN | {"size": 2}]},
        "equation": {"form": "fokker-planck", "drift": ["-x - 0.1*x^3"], "noise": 1},
        "initial": "exp(-sum(x^2)/2) / (2*pi)",
        "time": {"end": 0.2, "save": [0.1]},
        "solver": LOOSE,
    },
    "backward": {
        "domain": {"axes": [OPEN | {"size": 2}], "interest": {"x": [-1, 1]}},
        "equation": {"form": "backward", "drift": ["-x"], "noise": 1},
        "terminal": "sum(x^2)",
        "time": {"end": 0.5, "save": [0.25]},
        "solver": LOOSE,
    },
}
