"""Densities: `python -m benchmarks.densities`. Name tables to run them alone.

They are `peers`, `coupled`, `chain` and `hard`.
`peers` needs `--peer PYTHON` for its row of fpcross. PYTHON is that of a virtual environment with
benchmarks/fpcross_peer/requirements.txt installed.
"""

import argparse
from collections.abc import Iterator

from benchmarks.densities import coupled, hard, peers
from benchmarks.densities.timing import timed
from benchmarks.measuring import peak_megabytes, print_table
from solver import examples
from solver.methods import warm_up

MASSES, REPEATS = (2, 5, 10, 20), 3


def chain() -> Iterator[tuple[object, ...]]:
    """Solve the example `spring-chain` with ever more masses. The quickest of a few runs counts."""
    for masses in MASSES:
        document = examples.load("spring-chain")
        for axis in document["domain"]["axes"]:
            axis["size"] = masses
        solution, seconds = min((timed(document) for _ in range(REPEATS)), key=lambda run: run[1])
        yield 2 * masses, seconds, solution.error()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["peers", "coupled", "chain", "hard"])
    parser.add_argument("--peer")
    options = parser.parse_args()
    warm_up()
    if "peers" in options.tables:
        print_table("Beside other methods", peers.HEADER, peers.rows(options.peer))
    if "coupled" in options.tables:
        print_table("Beside a million particles", coupled.HEADER, coupled.rows())
    if "chain" in options.tables:
        print_table("A linear chain", ("Axes", "Seconds", "Estimated error"), chain())
    if "hard" in options.tables:
        print_table("Hard problems", hard.HEADER, hard.rows())
    print(f"\nPeak memory: {peak_megabytes()} MB")


if __name__ == "__main__":
    main()
