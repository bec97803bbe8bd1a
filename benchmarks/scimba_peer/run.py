"""Solve one benchmark case with ScimBa and print one JSON line.

Each case's back end and settings come from settings.json. A `--name value` pair replaces one
setting with a JSON value or a bare word:

    python run.py rotation-2d --points 4000 --layers '[16, 16]' --activation tanh

`seconds` is the wall time of the initial fit and the steps. It includes JAX's tracing and XLA
compilation (`compile_seconds`), and leaves out imports, set-up and the error measurement.
Errors are taken at the final time, and are relative point by point in the periodic cases.
"""

import argparse
import contextlib
import importlib
import json
import math
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ERROR_POINTS = 100_000
REFERENCE_STEPS = 90


def periodic(rng: np.random.Generator, end: float, dim: int) -> tuple[Array, Array]:
    """A plane wave that is carried along (1, ..., 1) with diffusion 0.1."""
    x = rng.uniform(-1, 1, (ERROR_POINTS, dim))
    phase = (x - end).sum(axis=1) - (dim - 1) / 2
    return x, 2 + np.sin(math.pi * phase) * math.exp(-0.1 * math.pi**2 * dim * end)


def rotation(rng: np.random.Generator, end: float) -> tuple[Array, Array]:
    """A Gaussian that turns in the unit disk; its width and offset are parameters."""
    low, high = (0, 0, 0.05, 0.2), (1, math.tau, 0.1, 0.4)
    area, angle, width, offset = rng.uniform(low, high, (ERROR_POINTS, 4)).T
    z = np.sqrt(area) * np.exp(1j * angle)
    distance = np.abs(z - offset * np.exp(1j * math.tau * end))
    points = np.column_stack([z.real, z.imag, width, offset])
    return points, 1 + np.exp(-(distance**2) / (2 * width**2))


def vlasov(rng: np.random.Generator, end: float) -> tuple[Array, Array]:
    """A Maxwellian sheared by the field sin(x), by RK4 along the characteristics."""

    def velocity(p: Array) -> Array:
        return np.column_stack([p[:, 1], np.sin(p[:, 0])])

    feet = points = rng.uniform((0, -6), (math.tau, 6), (ERROR_POINTS, 2))
    h = -end / REFERENCE_STEPS
    for _ in range(REFERENCE_STEPS):
        k1 = velocity(feet)
        k2 = velocity(feet + h / 2 * k1)
        k3 = velocity(feet + h / 2 * k2)
        k4 = velocity(feet + h * k3)
        feet = feet + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return points, np.exp(-(feet[:, 1] ** 2) / 2) / math.sqrt(math.tau)


@dataclass(frozen=True)
class Case:
    end: float
    # Uniform points and the solution on them at a given time.
    reference: Callable[[np.random.Generator, float], tuple[Array, Array]]
    relative: bool = False


CASES = {
    "periodic-3d": Case(0.234102, lambda rng, end: periodic(rng, end, 3), relative=True),
    "periodic-8d": Case(0.087788, lambda rng, end: periodic(rng, end, 8), relative=True),
    "rotation-2d": Case(1.0, rotation),
    "vlasov-1d1v": Case(4.5, vlasov),
}


def run(name: str, backend: str, **choices: Any) -> dict[str, Any]:
    """Solve a case and measure the time, the error and the memory."""
    case = CASES[name]
    module = importlib.import_module(f"with_{backend}")  # the other one would add to the memory
    settings = module.Settings(**choices)
    solver = module.Solver(name, case.end, settings)

    start, cpu_start = time.perf_counter(), time.process_time()
    compile_seconds = solver.solve()
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start

    points, exact = case.reference(np.random.default_rng(0), case.end)
    gap = (solver.evaluate(points) - exact) / (exact if case.relative else 1)
    return {
        "case": name,
        "backend": backend,
        "settings": asdict(settings),
        "seconds": round(seconds, 3),
        "cpu_seconds": round(cpu_seconds, 3),
        "compile_seconds": round(compile_seconds, 3),
        "error": float(np.sqrt(np.mean(gap**2))),
        "max_error": float(np.abs(gap).max()),
        "peak_rss_mb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
    }


def json_or_word(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        return text


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=CASES)
    parser.add_argument("overrides", nargs=argparse.REMAINDER, help="--name value ...")
    args = parser.parse_args()
    settings = json.loads(Path(__file__).with_name("settings.json").read_text())[args.case]
    if len(args.overrides) % 2:
        parser.error("overrides come in pairs: --name value")
    for flag, value in zip(args.overrides[::2], args.overrides[1::2], strict=True):
        name = flag.removeprefix("--").replace("-", "_")
        if name not in settings or name == "backend":
            parser.error(f"{flag} is not one of: {', '.join(sorted(set(settings) - {'backend'}))}")
        settings[name] = json_or_word(value)
    with contextlib.redirect_stdout(sys.stderr):  # ScimBa's progress bar
        result = run(args.case, **settings)
    print(json.dumps(result))


if __name__ == "__main__":
    main()
