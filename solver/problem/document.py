"""A problem's decoded JSON, read with care, and the faults found in it so far."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from solver.errors import Fault, InvalidInputError
from solver.problem.wording import printable

Path = tuple[str | int, ...]

# More than anyone mends in one go. Stopping here bounds the work spent on nonsense.
MAX_FAULTS = 100
MAX_KEY_LENGTH = 100
# With `fields`, each field has its own.
FIELD_SECTIONS = ("equation", "initial", "boundary", "exact")


class Entry(str):
    """Ends a path to one entry of a formula's vector, which has no place of its own in the text."""

    __slots__ = ()


def _written(path: Path) -> Path:
    return tuple(key for key in path if not isinstance(key, Entry))


def pointer(path: Path) -> str:
    """Write a path as an RFC 6901 JSON pointer."""
    keys = (printable(str(key)[:MAX_KEY_LENGTH]) for key in _written(path))
    return "".join("/" + key.replace("~", "~0").replace("/", "~1") for key in keys)


class Document:
    """Hides the parts that are at fault, so that the rest can still be checked."""

    def __init__(self, content: object) -> None:
        self.content = content
        self.faults: list[Fault] = []
        self._spoiled: set[Path] = set()
        self._above_spoiled: set[Path] = set()
        self._field: Path = ()

    @contextmanager
    def within(self, field: str | None) -> Iterator[None]:
        """Let paths into `FIELD_SECTIONS` lead to those of a field, if one is named."""
        self._field = () if field is None else ("fields", field)
        try:
            yield
        finally:
            self._field = ()

    def placed(self, path: Path) -> Path:
        """Return where a path leads."""
        return (*self._field, *path) if self._field and path and path[0] in FIELD_SECTIONS else path

    def add(self, fault: Fault) -> None:
        """Record a fault that has its pointer already."""
        if fault.pointer.split("/")[1] in FIELD_SECTIONS:
            fault = Fault(pointer(self._field) + fault.pointer, fault.detail)
        if fault not in self.faults:
            self.faults.append(fault)

    def report(self, path: Path, detail: str) -> None:
        """Record a fault, and leave what it points at readable."""
        fault = Fault(pointer(self.placed(path)), detail)
        if fault not in self.faults:
            self.faults.append(fault)
        if len(self.faults) >= MAX_FAULTS:
            self.faults.append(Fault("", f"Checking stopped after {MAX_FAULTS} faults."))
            self.raise_faults()

    def reject(self, path: Path, detail: str) -> None:
        """Record a fault that makes a part unusable."""
        self.spoil(_written(path))
        self.report(path, detail)

    def give_up(self, path: Path, detail: str) -> NoReturn:
        """Record a fault after which nothing more should be read, and raise."""
        self.report(path, detail)
        raise InvalidInputError(self.faults)

    def spoil(self, path: Path) -> None:
        """Mark a part as unusable, for a fault that is reported elsewhere."""
        self._spoiled.add(path := self.placed(path))
        self._above_spoiled.update(path[:length] for length in range(len(path)))

    def readable(self, *path: str | int) -> bool:
        """Whether neither this part nor one that holds it is unusable."""
        path = self.placed(path)
        return not any(path[:length] in self._spoiled for length in range(len(path) + 1))

    def sound(self, *path: str | int) -> bool:
        """Whether this part and everything in it is usable."""
        return self.readable(*path) and self.placed(path) not in self._above_spoiled

    def get(self, *path: str | int) -> Any:
        """Return a part, or None if it is absent or unusable."""
        if not self.readable(*path):
            return None
        part: Any = self.content
        for key in self.placed(path):
            if isinstance(part, dict):
                part = part.get(key)
            elif isinstance(part, list) and isinstance(key, int) and key < len(part):
                part = part[key]
            else:
                return None
        return part

    def children(self, *path: str | int) -> list[Path]:
        """List the paths of an object's or a list's entries."""
        part = self.get(*path)
        if isinstance(part, list):
            return [(*path, index) for index in range(len(part))]
        return [(*path, key) for key in part] if isinstance(part, dict) else []

    def raise_faults(self) -> None:
        """Raise `InvalidInputError` if anything has been found."""
        if self.faults:
            raise InvalidInputError(self.faults)
