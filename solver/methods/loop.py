"""The loop that every method shares: take a step, measure it at a saved time, and report it."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from solver.accuracy.paths import ALONG_PATHS
from solver.methods.heads import HeadFit
from solver.methods.report import reported
from solver.methods.run import Run
from solver.methods.snapshots import check_useful, snapshot
from solver.methods.steppers.common import Outcome, Stepper, joined
from solver.steps import Step

MAX_REFITS = 3
CARE = 6.0


def marched(run: Run, stepper: Stepper) -> Iterator[Step]:
    """Yield the steps that the run has not taken yet."""
    run.replay()
    while not run.steps or run.time < run.problem.end:
        outcome = stepper.next() if run.steps else stepper.first()
        measures = None
        if outcome.time in run.problem.saved_times:
            outcome, measures = measured(run, outcome)
        step = reported(run, outcome, measures)
        run.record(step, outcome.network)
        run.watch()
        yield step


def measured(run: Run, outcome: Outcome) -> tuple[Outcome, dict[str, Any]]:
    """Estimate a step's error. If fresh points show a miss that more fitting can mend, refit."""
    for refits in range(MAX_REFITS + 1):
        started = time.monotonic()
        measures = snapshot(run, outcome)
        run.budget.snapshot_seconds = time.monotonic() - started
        error, task = measures["estimated_error"], outcome.mend
        met = max(error["relative"], error["narrow_features"] or 0) <= run.settings.tolerance
        if met or task is None or outcome.fit.limit == "stall" or refits == MAX_REFITS:
            break
        if time.monotonic() + 2 * run.budget.snapshot_seconds > task.deadline:
            break
        task = replace(task, goal=task.goal * 0.7**refits, points=8192 << refits)
        network, fit = HeadFit(run, task, [outcome.network]).fitted()
        outcome = replace(outcome, network=network, fit=joined([outcome.fit, fit]))
    # Few paths make a noisy estimate. With time to spare at the end, a miss gets a closer look.
    spare = run.budget.left(0) > 1.5 * CARE * run.budget.snapshot_seconds
    if not met and spare and outcome.time == run.problem.end and error["method"] == ALONG_PATHS:
        measures = snapshot(run, outcome, CARE)
    check_useful(run, measures)
    return outcome, measures
