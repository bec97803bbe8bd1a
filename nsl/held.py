"""Results that are held in memory, and the times at which they can honestly answer."""

from functools import lru_cache
from typing import Any

from app.documents import refusal
from app.queries.archive import Archive
from app.queries.checks import snap
from app.queries.results import AnySolution, Json, Results
from nsl.warning import warn
from solver.errors import InvalidInputError
from solver.problem.box import Box
from solver.problem.coupling import is_coupled
from solver.solution import Solution
from solver.solution.attachments import AHEAD, Attachments
from solver.solution.densities.downloads import span_start
from solver.solution.densities.solution import DensitySolution, is_density
from solver.solution.files import loaded
from solver.transport.step import Transport

# A fit to measurements asks for the same few times over and over, and each takes some setting up.
CACHED_TIMES = 32
DOWNLOAD_STEPS = "Download the job's network again, with `nsl download JOB --steps` or steps=true"
DOWNLOAD_ALL = f"{DOWNLOAD_STEPS}, or list the time in the problem's time.save."


class HeldResults(Results):
    """A solve in this process, or a safetensors file."""

    def __init__(self, archive: Archive) -> None:
        self.archive, self.problem = archive, archive.problem
        self._solution = lru_cache(CACHED_TIMES)(self._built)

    def __reduce__(self) -> tuple[Any, ...]:
        """`multiprocessing` hands a solution to another process as its file."""
        return _reopened, (self.archive.content(),)

    def metrics(self) -> Json | None:
        return self.archive.metrics

    def at(self, time: float | None, quantity: str = "u") -> AnySolution:
        """The default is the time that is held nearest to the problem's default."""
        times = list(self.archive.networks)
        time = self.archive.default_time if time is None else snap(time, times)
        if is_density(self.problem) and time <= times[-1]:  # whose steps hold the time before them
            return self._solution(min(held for held in times if held >= time), time, quantity)
        if time not in times:
            self._check_between(time, times)
        return self._solution(max(held for held in times if held <= time), time, quantity)

    def _check_between(self, time: float, times: list[float]) -> None:
        """One step across the steps that a file leaves out may be far worse than the solve."""
        within, problem = times[0] < time < times[-1], self.problem
        if within and (self.archive.complete or self._spanned(time, times)):
            return
        if within and problem.diffusion is None and not (problem.kinetic or is_coupled(problem)):
            warn(
                "This file holds the saved times alone. Between them, values are traced from the "
                f"one before, and may be less accurate than the service's. {DOWNLOAD_ALL}"
            )
            return
        raise self._not_held(time)

    def _not_held(self, time: float) -> InvalidInputError:
        held = ", ".join(map(repr, self.archive.saved_times))
        return refusal("/time", f"This file holds only t = {held}, not {time!r}. {DOWNLOAD_ALL}")

    def _spanned(self, time: float, times: list[float]) -> bool:
        """Tell whether the network before a time holds the solution up to it."""
        content = self.archive.networks[max(held for held in times if held <= time)]
        [(_, network)] = loaded(content, Box(self.problem.covered))
        return any(span.stop >= time for span in network.later)

    def _built(self, start: float, time: float, quantity: str) -> AnySolution:
        content = self.archive.networks[start]
        if is_density(self.problem):
            if time < span_start(content):
                raise self._not_held(time)
            return DensitySolution.of(self.problem, content, time, quantity)
        if self.problem.kinetic:
            transport = Transport(self.problem)
            if AHEAD not in Attachments(content, transport.box):
                if quantity != "u":
                    raise refusal("/quantity", f"This file holds u alone. {DOWNLOAD_STEPS}.")
                [(_, network)] = loaded(content, transport.box)
                return Solution(transport, network, time, time, network)
        return Solution.of(self.problem, content, start, time, quantity)


def _reopened(content: bytes) -> HeldResults:
    return HeldResults(Archive.read(content))
