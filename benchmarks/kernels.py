"""How close the fit's kernels come to the machine's speed: `python -m benchmarks.kernels`."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from benchmarks.measuring import print_table
from solver.cores import one_thread
from solver.fitting import rounds
from solver.fitting.data import Data
from solver.fitting.gram import gram
from solver.fitting.sweep import Sweep
from solver.networks.building import Design, built
from solver.networks.mlp import Mlp
from solver.tensors import Random

SQUARE = 2048


def seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """Return the least time of several runs."""
    best = math.inf
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - started)
    return best


def example(width: int, count: int) -> tuple[Mlp, Data]:
    rng = Random(0)
    inputs = 2 * rng.uniform(count, 4) - 1
    design = Design((width,) * 3, ("silu", "silu", "softplus", "identity"))
    data = Data(
        inputs, inputs.sum(dim=1, keepdim=True).sin(), torch.full_like(inputs[:, 0], 1 / count)
    )
    return built(design, inputs, 1, None, rng), data


def rates() -> Iterator[list[Any]]:
    """Count only useful work: the Gram matrix's triangle, and the passes' matrix products."""
    cores, matrix = torch.get_num_threads(), torch.randn(SQUARE, SQUARE)
    for threads in sorted({1, cores}):
        torch.set_num_threads(threads)
        peak = 2 * SQUARE**3 / seconds(lambda: matrix @ matrix)
        for width in (16, 32):
            size = example(width, 8)[0].size
            mlp, data = example(
                width, 2 * rounds.GRAM_WIDTH * math.ceil(3 * size / rounds.GRAM_WIDTH)
            )
            few, sweep = (
                Sweep(mlp, rounds.GRAM_WIDTH, torch.float32),
                Sweep(mlp, 4096, torch.float32),
            )
            chunks, weights = sweep.chunks(data), mlp.split(mlp.flat().float())
            product = seconds(partial(gram, few, mlp.flat(), few.chunks(data), Random(0)), 3)
            forward = seconds(partial(sweep.forward, weights, chunks[0].inputs), 30) * len(chunks)
            both = seconds(partial(sweep.loss_and_gradient, mlp.flat(), chunks), 30)
            work = size * len(data) / peak
            shares = [size * work / product, 2 * work / forward, 4 * work / (both - forward)]
            yield [threads, round(peak / 1e9), size, *(f"{share:.0%}" for share in shares)]


def scaling() -> Iterator[list[Any]]:
    """Time whole rounds on a pool of points, and one pass over all of them."""
    for count in (20_000, 200_000):
        mlp, pool = example(16, count)

        def one_round(mlp: Mlp = mlp, pool: Data = pool) -> None:
            losses = pool.losses(rounds.residuals(mlp, pool, torch.float32))
            rounds.natural_round(mlp, pool, losses, torch.float32, Random(0), math.inf)

        sweep = Sweep(mlp, 4000, torch.float32)
        with one_thread():
            iteration = seconds(one_round, 3) / rounds.ITERATIONS
            whole = seconds(partial(sweep.loss_and_gradient, mlp.flat(), sweep.chunks(pool)))
        yield [f"{count:,}", 1e3 * iteration, 1e3 * whole]


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    header = ["Threads", "Square product, GFLOP/s", "Weights", "Gram", "Forward", "Backward"]
    print_table("Kernels", header, rates())
    print_table("Points", ["Points", "An iteration, ms", "A pass over all, ms"], scaling())
