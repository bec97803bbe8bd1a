"""Counting the points of a body in JSON, CSV or .npy."""

import re
import string

from app.documents import refusal
from app.nesting import Nesting
from app.queries.formats.delimited import LONG_LINE, MAX_LINE, PREAMBLE_LINES
from app.queries.formats.npy import MAGIC
from solver.problem.spec import MAX_AXES, MAX_PARAMETERS

# For the fields beside `points`.
SPARE_COMMAS = 100
# A file that is smaller is quick to read, and its reader can better tell what is wrong with it.
LARGE_BYTES = 2**20
_WIDEST_CHARACTER = 4
_JSON_START = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]*[{\[]")
_NPY_ROWS = re.compile(rb"'shape': \((\d{1,18})")
# Reduces text to line ends, 0 for a digit, A for a letter, and #.
_KEPT = f"\r\n#{string.digits}{string.ascii_letters}".encode()
_CLASSES = bytes.maketrans(_KEPT, b"\n\n#" + b"0" * 10 + b"A" * 52)
_DROPPED = bytes(set(range(256)) - set(_KEPT))


def most_points(max_points: int, columns: int) -> int:
    """Rows that only vectors can make so wide count for more."""
    usual = MAX_AXES + MAX_PARAMETERS
    return max_points * usual // max(columns, usual)


class PointsSize:
    """Refuses a body that has more than `max_points` rows of `columns` numbers."""

    def __init__(self, max_points: int, columns: int, max_depth: int) -> None:
        max_points = most_points(max_points, columns)
        self._max_points, self._columns = max_points, columns
        self._nesting = Nesting(max_depth)
        self._kind, self._last = "", b""
        self._bytes = self._rows = self._labelled_rows = self._line = 0
        self._left = dict.fromkeys((b"[", b"{"), max_points + 1)
        self._left[b","] = max_points * columns + SPARE_COMMAS

    def feed(self, chunk: bytes) -> None:
        if not self._kind and chunk.strip():
            self._kind = "json" if _JSON_START.match(chunk) else "csv"
            if chunk.startswith(MAGIC):
                self._kind, shape = "npy", _NPY_ROWS.search(chunk)
                self._rows = int(shape[1]) if shape else 0
        self._bytes += len(chunk)
        if self._kind == "json":
            self._nesting.feed(chunk)
        elif self._kind == "csv":
            self._count_lines(chunk)
        if self._kind != "npy":
            self._left = {mark: left - chunk.count(mark) for mark, left in self._left.items()}
        rows = max(self._rows, self._rows + self._labelled_rows - PREAMBLE_LINES)
        if min(self._left.values()) < 0 or (rows > self._max_points and self._bytes > LARGE_BYTES):
            raise refusal(
                "/points",
                f"Send at most {self._max_points} points a request, each a row of length "
                f"{self._columns}.",
            )

    def finish(self) -> None:
        """There is nothing more to check."""

    def _count_lines(self, chunk: bytes) -> None:
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        self._line = len(chunk) - end if end >= 0 else self._line + len(chunk)
        if self._line > _WIDEST_CHARACTER * MAX_LINE:
            raise refusal("", LONG_LINE)
        classes = (self._last or b"\n") + chunk.translate(_CLASSES, _DROPPED)
        # A title may begin with a digit too, so rows count from below the header.
        start = 0 if self._last else classes.rfind(b"\nA") + 1
        self._rows += classes.count(b"\n0", start)
        self._labelled_rows += classes.count(b"\nA")
        self._last = classes[-1:]
