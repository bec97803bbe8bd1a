"""Vlasov-Poisson against linear theory, and one parametric solve against separate ones.

python -m benchmarks.plasma [landau-1d1v] [two-stream] [parametric] [landau-2d2v]
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from benchmarks.measuring import Array, Solved, peak_megabytes, print_table, rms
from solver import examples
from solver.solution import Solution
from solver.steps import Step

# Roots of the dispersion relation of a Maxwellian at k = 0.5, and of the two beams at k = 0.2.
LANDAU_RATE, LANDAU_FREQUENCY, TWO_STREAM_RATE = -0.153359, 1.415662, 0.225844
# By this time the roots that are damped more quickly have died away.
SETTLED = 4.0
AMPLITUDES = (0.05, 0.15, 0.25)

Row = Sequence[object]


def _amplitudes(steps: Sequence[Step]) -> tuple[Array, Array]:
    """Return the times, and the logarithm of the field's amplitude."""
    energies = [step.metrics["electric_energy"] for step in steps]
    return np.array([step.time for step in steps]), np.log(energies) / 2


def rate_and_frequency(steps: Sequence[Step]) -> tuple[float, float]:
    """Fit lines to the heights and times of the field's peaks, of which a period has two."""
    times, logs = _amplitudes(steps)
    peaks = []
    for i in range(1, len(times) - 1):
        if times[i] > SETTLED and logs[i - 1] < logs[i] > logs[i + 1]:
            parabola = np.polyfit(times[i - 1 : i + 2], logs[i - 1 : i + 2], 2)
            top = -parabola[1] / (2 * parabola[0])
            peaks.append((top, np.polyval(parabola, top)))
    tops, heights = np.transpose(peaks)
    return np.polyfit(tops, heights, 1)[0], np.pi / np.polyfit(range(len(tops)), tops, 1)[0]


def growth_rate(steps: Sequence[Step], start: float, stop: float) -> float:
    """Fit a line to the logarithm of the field's amplitude between two times."""
    times, logs = _amplitudes(steps)
    within = (start <= times) & (times <= stop)
    return float(np.polyfit(times[within], logs[within], 1)[0])


def _row(name: str, solved: Solved, found: float, theory: float) -> Row:
    figures = [f"{found:.6f}", f"{theory:.6f}", f"{100 * abs(found / theory - 1):.2f} %"]
    return [name, *figures, solved.last.converged, round(solved.seconds), peak_megabytes()]


def _landau(name: str, document: dict[str, Any]) -> Iterator[Row]:
    solved = Solved(document, tolerance=1e-3, max_seconds=540)
    rate, frequency = rate_and_frequency(solved.steps)
    yield _row(f"{name}, rate", solved, rate, LANDAU_RATE)
    yield _row(f"{name}, frequency", solved, frequency, LANDAU_FREQUENCY)


def landau_1d1v() -> Iterator[Row]:
    """The shipped example."""
    return _landau("Landau damping, 1D1V", examples.load("landau-damping"))


def landau_2d2v() -> Iterator[Row]:
    """A wave along each position."""
    positions = [{"name": name, "min": 0, "max": "4*pi", "periodic": True} for name in "xy"]
    velocities = [{"name": name, "min": -6, "max": 6} for name in ("vx", "vy")]
    document = {
        "domain": {"axes": positions + velocities},
        "equation": {"form": "vlasov-poisson"},
        "initial": "exp(-(vx^2 + vy^2)/2) / (2*pi) * (1 + 0.01*cos(x/2) + 0.01*cos(y/2))",
        "time": {"end": 20},
    }
    return _landau("Landau damping, 2D2V", document)


def two_stream() -> Iterator[Row]:
    """The shipped example, while it is linear."""
    solved = Solved(examples.load("two-stream") | {"time": {"end": 46}}, tolerance=1e-3)
    yield _row("Two beams, rate", solved, growth_rate(solved.steps, 36, 46), TWO_STREAM_RATE)


def parametric() -> Iterator[Row]:
    """Landau damping to t = 10, from nearly linear to trapping."""
    base = examples.load("landau-damping") | {"time": {"end": 10}}
    amplitude = {"name": "amplitude", "min": 0.01, "max": 0.3}
    ranged = Solved(base | {"definitions": {"k": 0.5}, "parameters": [amplitude]}, tolerance=1e-3)
    for value in AMPLITUDES:
        alone = Solved(base | {"definitions": {"k": 0.5, "amplitude": value}}, tolerance=1e-3)
        points = alone.points(50_000)
        at = np.column_stack([points, np.full(len(points), value)])
        errors = [(s.last.snapshot or {})["estimated_error"] for s in (ranged, alone)]
        yield [
            f"{value:g}",
            rms(ranged.served(at) - alone.served(points)),
            sum(error["rms"] for error in errors),
            rms(_field(ranged, at[:, [0, 2]]) - _field(alone, at[:, :1])),
            sum(error["electric_field"]["rms"] for error in errors),
            f"{ranged.seconds:.0f}, {alone.seconds:.0f}",
        ]


def _field(solved: Solved, points: Array) -> Array:
    last = solved.last
    solution = Solution.of(solved.problem, last.network, last.time, last.time, "E_x")
    return solution(torch.from_numpy(points)).numpy()


def main(names: Sequence[str]) -> None:
    """Print the tables that are named, or all."""
    theories = {"landau-1d1v": landau_1d1v, "two-stream": two_stream, "landau-2d2v": landau_2d2v}
    if chosen := [rows for name, rows in theories.items() if name in names or not names]:
        header = ["Case", "Measured", "Theory", "Off by", "Converged", "Seconds", "Peak MB"]
        print_table("Linear theory", header, (row for rows in chosen for row in rows()))
    if "parametric" in names or not names:
        header = ["Amplitude", "u differs by", "Estimates' sum", "E differs by", "Estimates' sum"]
        print_table("One solve against three", [*header, "Seconds of each"], parametric())


if __name__ == "__main__":
    main(sys.argv[1:])
