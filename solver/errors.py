"""The project's exceptions, all under one root."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class NslError(Exception):
    """The root of every error that this project raises on purpose."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a document: where (a JSON pointer), and how to mend it."""

    pointer: str
    detail: str


class InvalidInputError(NslError):
    """A problem or a query that cannot be used, with every fault found in it."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(faults)
        super().__init__("; ".join(f"{f.pointer or '/'}: {f.detail}" for f in self.faults))


class SolveError(NslError):
    """A solve that gave no usable answer. The text names the setting to change."""


class BreakdownError(SolveError):
    """A solution that cannot go on beyond a `time`. The text gives the place and the cause."""

    def __init__(self, message: str, time: float = 0.0) -> None:
        super().__init__(message)
        self.time = time
        self.solution: Any = None
        """The earlier times, if `nsl.solve` has any."""
