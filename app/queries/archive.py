"""A solve as one safetensors file. docs/networks.md describes the format.

The networks of the saved times are laid out as they always were. All else is added under names
that an older reader never asks for, so the format's version stays the same.
"""

import json
from dataclasses import dataclass, replace

import numpy as np

from app.queries.results import Json
from solver.problem import Problem, compile_problem
from solver.problem.box import Box
from solver.solution.densities.downloads import density_bundle, density_steps
from solver.solution.densities.solution import is_density
from solver.solution.files import bundle, loaded, packed, saved, unpacked


@dataclass(frozen=True, eq=False)
class Archive:
    """All or part of a solve."""

    problem: Problem
    networks: dict[float, bytes]
    """The file of each step that is held, by its time, in order."""
    saved_times: list[float]
    """Those of the held times that have a snapshot."""
    complete: bool
    """Whether every anchor is held, so that the times between them are as the service's."""
    metrics: Json | None
    warnings: list[str]

    @property
    def default_time(self) -> float:
        """The held time that is nearest to the problem's default."""
        return min(self.networks, key=lambda time: abs(time - self.problem.default_time))

    def only(self, time: float) -> "Archive":
        """Keep one saved time."""
        networks = {time: self.networks[time]}
        return replace(self, networks=networks, saved_times=[time], complete=False)

    def content(self) -> bytes:
        """Write the file."""
        problem, steps = self.problem, self.networks
        if is_density(problem):
            steps = {time: density_steps(problem, step)[time] for time, step in steps.items()}
            content = density_bundle(problem, [steps[time] for time in self.saved_times])
        else:
            content = bundle(problem, [(time, steps[time]) for time in self.saved_times])
        (arrays, metadata), listed = unpacked(content), _listed(content, problem)
        # A saved step is added too if it holds more than its network, as a plasma's field.
        times = [time for time, step in steps.items() if step != listed.get(time)]
        for index, time in enumerate(times):
            arrays[f"step.{index}"] = np.frombuffer(steps[time], np.uint8)
        facts = {
            "steps": times,
            "complete": self.complete,
            "metrics": self.metrics and _untimed(self.metrics),
            "warnings": self.warnings,
        }
        return packed(arrays, metadata | {"solve": json.dumps(facts, sort_keys=True)})

    @staticmethod
    def read(content: bytes) -> "Archive":
        """Open a file. One from before `solve` was added has the saved times alone."""
        arrays, metadata = unpacked(content)
        problem = compile_problem(json.loads(metadata["problem"]))
        facts = json.loads(metadata.get("solve", "{}"))
        listed = _listed(content, problem)
        steps = {t: arrays[f"step.{i}"].tobytes() for i, t in enumerate(facts.get("steps", []))}
        return Archive(
            problem,
            networks=dict(sorted((listed | steps).items())),
            saved_times=list(listed),
            complete=facts.get("complete", False),
            metrics=facts.get("metrics"),
            warnings=facts.get("warnings", []),
        )


def _listed(content: bytes, problem: Problem) -> dict[float, bytes]:
    """Give each network that a file lists a file of its own, as a step has."""
    if is_density(problem):
        return density_steps(problem, content)
    return {t: saved([(t, network)]) for t, network in loaded(content, Box(problem.covered))}


def _untimed(metrics: Json) -> Json:
    """Blank the clock's readings, so that a solve that repeats gives the same file."""
    steps = [step | {"seconds": None} if "seconds" in step else step for step in metrics["steps"]]
    return metrics | {"solve_seconds": None, "steps": steps}
