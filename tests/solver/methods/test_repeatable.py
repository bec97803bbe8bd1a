"""A seed repeats a solve, whatever else the machine does."""

import ast
import itertools
import random
from pathlib import Path

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import solver
from solver.cores import use_cores
from solver.methods import solve
from solver.problem import parse_problem
from tests.support.solving import axes

# Its fits miss their goals, so the share of the work that each gets decides its weights.
STARVED = {
    "domain": axes(True, x=(0, "2*pi")),
    "equation": {"velocity": ["sin(x)"], "diffusion": 0.01},
    "initial": "exp(3*cos(x))",
    "time": {"end": 1},
    "solver": {"tolerance": 1e-9, "max_seconds": 20, "steps": 400},
}


def ticking(ticks):
    readings = itertools.accumulate(ticks)
    return lambda: next(readings)


@pytest.fixture(scope="module")
def later_steps():
    first = next(solve(parse_problem(STARVED | {"solver": {"tolerance": 0.01}})))
    problem = parse_problem(STARVED)
    return lambda clock: list(itertools.islice(solve(problem, resume=[first], clock=clock), 3))


def test_fits_that_run_out_of_work_do_not_depend_on_the_clock(later_steps):
    noise = random.Random(0)
    still = later_steps(lambda: 0.0)
    erratic = later_steps(ticking(1e-3 * noise.random() for _ in itertools.count()))
    assert "time" in [step.metrics["limited_by"] for step in still]
    assert [step.network for step in still] == [step.network for step in erratic]
    assert [step.metrics["allowance"] for step in erratic] == [None] * 3


def test_a_slow_machine_cuts_the_allowance_and_says_so(later_steps):
    assert later_steps(ticking(itertools.repeat(0.2)))[-1].metrics["allowance"] == "cut"


def test_blas_has_one_thread_within_a_solve_and_its_own_afterwards():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    problem, seen = parse_problem(STARVED | {"solver": {"tolerance": 0.1}}), []
    with threadpool_limits(2, "blas"):
        before = counts()
        next(solve(problem, on_progress=lambda _: seen or seen.append(counts())))
        assert (seen, counts()) == ([{1}], before)


def test_only_the_budget_reads_the_clock():
    def imported(path):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        plain = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
        return plain | {n.module for n in nodes if isinstance(n, ast.ImportFrom)}

    files = Path(solver.__file__).parent.rglob("*.py")
    assert [p.name for p in files if imported(p) & {"time", "datetime", "timeit"}] == ["budget.py"]


@pytest.mark.parametrize(("before", "share"), [(2, 2), (2, 1), (1, 2)])
def test_a_new_share_of_the_cores_leaves_small_work_on_one_thread_and_lasts(before, share):
    seen = []

    def on_progress(_):
        use_cores(share)
        seen.append(torch.get_num_threads())

    document = STARVED | {"solver": {"tolerance": 0.1, "steps": 1}}
    try:
        use_cores(before)
        list(solve(parse_problem(document), on_progress=on_progress))
        assert (set(seen), torch.get_num_threads()) == ({1}, share)
    finally:
        use_cores(1)
