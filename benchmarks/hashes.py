"""Print a hash of the networks of small solves that cover every method and kind of step.

    python -m benchmarks.hashes [NAME ...]

A change that only moves code must leave every line as it was. The hashes hold for one machine and
thread count, so compare two runs of your own.
"""

import hashlib
import json
import sys

from solver.methods import solve
from solver.problem import parse_problem


def axes(periodic=False, **ranges):
    return {
        "axes": [
            {"name": name, "min": low, "max": high, "periodic": periodic}
            for name, (low, high) in ranges.items()
        ]
    }


def problem(domain, initial, end, save=(), **equation):
    time = {"end": end, "save": list(save)}
    return {"domain": domain, "equation": equation, "initial": initial, "time": time}


def held(value):
    return {"boundary": {"default": {"type": "dirichlet", "value": value}}}


RING, SQUARE = axes(True, x=(0, "2*pi")), axes(x=(-1, 1), y=(-1, 1))
PULSE = "1.1 + exp(-((1 + x)*exp(-t) - 1.2)^2 / 0.1)"
SPOT = "exp(-((x - 0.3*cos(t))^2 + (y - 0.3*sin(t))^2) / (0.1 + 0.04*t)) / (1 + 0.4*t)"
SHIFTED = problem(RING, "exp(-(x - 2)^2 / 0.001)", 1, [0.5], velocity=[1])
STIRRED = problem(RING, "cos(x)", 1.5, [0.5], velocity=["sin(x)"])
UNDONE = problem(RING, "cos(x)", 2, [1], velocity=["sin(x) * cos(pi*t/2)"])
JUMP = problem(RING, "abs(x - 3) < 1", 1, velocity=["1 + sin(x)/2"])
INFLOW = problem(axes(x=(0, 2)), PULSE, 0.5, velocity=["1 + x"]) | held(PULSE)
SOURCE = problem(RING, 0, 1, velocity=[1], decay=1, source="exp(-(x - 2)^2 / 0.001)")
WAVE = problem(RING, "2 + sin(x)", 1, [0.5], velocity=[1], diffusion=0.2)
TURNING = problem(SQUARE, SPOT, 0.3, velocity=["-y", "x"], diffusion=0.01) | held(SPOT)
SWEPT = problem(SQUARE, "x*y", 0.3, velocity=[1, 0], diffusion=0.1) | held("(x - t)*y")
ROD = problem(axes(x=(0, 2)), 0, 1, [0.4], velocity=[0], diffusion=0.1) | held("sin(3*t)")
CLOSED = problem(
    axes(x=(-1, 1)), "1 + x/2", 0.3, form="conservative", velocity=["0.2 - x"], diffusion=0.2
) | {"boundary": {"default": {"type": "no-flux"}}}
LEVEL_SET = problem(
    SQUARE, "(x - 0.4)^2 + y^2 - 0.09", 0.5, velocity=["y*(x^2 - 1)", "x*(1 - y^2)"]
) | {"level_set": True}
PLASMA = problem(
    {"axes": [*axes(True, x=(0, "4*pi"))["axes"], *axes(v=(-7, 7))["axes"]]},
    "exp(-v^2/2) / sqrt(2*pi) * (1 + 0.3*cos(x/2))",
    2,
    [0.2, 1],
    form="vlasov-poisson",
)
SMALL = {"layers": [8, 8]}

CASES = {
    "affine": (SHIFTED, {}),
    "stages": (STIRRED, {}),
    "stages, fixed steps": (STIRRED, {"steps": 2, "targets": "previous"}),
    "stages, undone": (UNDONE, {}),
    "stages, jump": (JUMP, {"tolerance": 0.08}),
    "level set": (LEVEL_SET, {"tolerance": 0.03}),
    "inflow": (INFLOW, {"tolerance": 1e-3}),
    "forward": (INFLOW, {"direction": "forward", "targets": "previous"}),
    "adam": (INFLOW, {"optimizer": "adam", "sampling": "uniform", "tolerance": 0.03}),
    "source": (SOURCE, {"tolerance": 0.05}),
    "diffusion": (WAVE, {"tolerance": 1e-4}),
    "diffusion, fixed steps": (WAVE, {"steps": 4, "diffusion_order": 1, "tolerance": 1e-5}),
    "diffusion, walls": (TURNING, {"boundary_enforcement": "strong", "targets": "previous"}),
    "diffusion, driven": (ROD, {"tolerance": 0.05, "targets": "previous"}),
    "targets from the grid": (ROD, {"tolerance": 0.05}),
    "diffusion, closed": (CLOSED, {"targets": "previous"}),
    "pinn": (WAVE, {"method": "pinn", "network": SMALL}),
    "discrete-pinn": (INFLOW, {"method": "discrete-pinn", "network": SMALL}),
    "neural-galerkin": (WAVE, {"method": "neural-galerkin", "network": SMALL}),
    "neural-galerkin, fixed steps": (STIRRED, {"method": "neural-galerkin", "steps": 6}),
    "grid, traced": (SOURCE, {"method": "grid"}),
    "grid, sweeps": (SWEPT, {"method": "grid", "tolerance": 1e-3}),
    "grid, finite volumes": (TURNING, {"method": "grid"}),
    "grid, all feet": (CLOSED, {"method": "grid", "targets": "previous"}),
    "plasma": (PLASMA, {"tolerance": 0.03}),
    "plasma, previous": (PLASMA, {"tolerance": 0.05, "targets": "previous", "poisson": "pinn"}),
    "plasma, plain": (PLASMA, {"tolerance": 0.05, "network": {"layers": [12, 12]}}),
}


def digest(parts):
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def main():
    for name in sys.argv[1:] or CASES:
        document, settings = CASES[name]
        settings = {"tolerance": 1e-2, "max_seconds": 86_400, **settings}
        steps = list(solve(parse_problem(document | {"solver": settings})))
        verdicts = [[s.time, s.anchor, s.snapshot, s.settings, s.converged] for s in steps]
        networks = digest(step.network for step in steps)
        estimates = digest([json.dumps(verdicts, sort_keys=True).encode()])
        print(f"{name:30}{len(steps):4} steps  networks {networks}  estimates {estimates}")


if __name__ == "__main__":
    main()
