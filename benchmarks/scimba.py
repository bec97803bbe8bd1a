"""Run ScimBa, then this solver to its error and to a tenth of it: `python -m benchmarks.scimba`.

ScimBa needs a virtual environment of its own, which docs/benchmarks.md shows how to make.
"""

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import problems
from benchmarks.measuring import Solved, peak_megabytes, print_table, rms
from solver.methods import warm_up

PEER = Path(__file__).parent / "scimba_peer" / "run.py"
CASES = {
    "periodic-3d": problems.plane_wave(3),
    "periodic-8d": problems.plane_wave(8),
    "rotation-2d": problems.rotation(),
    "vlasov-1d1v": problems.vlasov(),
}
SEEDS = (0, 1, 2)
POINTS = 100_000


def ours(case: str, error: float) -> tuple[float, float]:
    """Ask for an error in ScimBa's measure. Returns the worst error and the median seconds."""
    relative = case.startswith("periodic")
    rough = Solved(CASES[case], tolerance=0.1)
    points = rough.points(POINTS // 10)
    deviation = rough.values(points, 0.0)[1].std()
    tolerance = error / deviation / (rms(1 / rough.values(points)[1]) if relative else 1)
    runs = [Solved(CASES[case], tolerance=float(tolerance), seed=seed) for seed in SEEDS]
    worst = max(solved.errors(POINTS, relative=relative)[0] for solved in runs)
    return worst, statistics.median(solved.seconds for solved in runs)


def rows(python: str, cases: list[str], settings: list[str]) -> Iterator[list[Any]]:
    for case in cases:
        command = [python, str(PEER), case, *settings]
        peer = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        row = [
            case,
            peer["backend"],
            peer["error"],
            peer["seconds"],
            round(peer["compile_seconds"], 1),
        ]
        for share in (1, 0.1):
            error, seconds = ours(case, share * peer["error"])
            row += [error, f"{seconds:.2f}", f"1/{peer['seconds'] / seconds:.3g}"]
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default="build/scimba/bin/python", help="ScimBa's interpreter")
    parser.add_argument("--case", action="append", choices=CASES, help="all by default")
    options, settings = parser.parse_known_args()
    if not Path(options.python).exists():
        sys.exit(f"There is no {options.python}. See docs/benchmarks.md, or give --python.")
    warm_up()
    header = ["Problem", "Back end", "ScimBa's error", "ScimBa's seconds", "Of which compiling"]
    header += [
        f"{goal}: {name}" for goal in ("Same error", "A tenth") for name in ("error", "s", "ratio")
    ]
    print_table(
        "Beside ScimBa", header, rows(options.python, options.case or list(CASES), settings)
    )
    print(f"\nPeak memory of this solver over the whole run: {peak_megabytes()} MB.")


if __name__ == "__main__":
    main()
