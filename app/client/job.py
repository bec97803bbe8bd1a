"""One job: watching it, and asking its solution for values, pictures and files."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from time import sleep
from typing import Any

import numpy as np

from app.client.arrays import Array, Points, as_npy
from app.client.connection import Connection, UnreachableError
from app.columns import by_column
from app.documents import with_arrays
from app.encoding import encoded
from app.slices import Ranges, Values, pairs, slice_query
from solver.errors import Fault, InvalidInputError, NslError

Json = dict[str, Any]

# The route and the format behind each extension.
PICTURES = {".png": ("plot", "png"), ".gif": ("plot", "gif")}
DOWNLOADS = {
    ".safetensors": ("network", "safetensors"),
    ".onnx": ("network", "onnx"),
    ".pt2": ("network", "pt2"),
    ".csv": ("field", "csv"),
    ".nc": ("field", "netcdf"),
    ".vtk": ("field", "vtk"),
    ".json": ("field", "json"),
}
# A job outlives a restart of the service, so its watcher waits for one.
RECONNECTS, RECONNECT_SECONDS = 30, 1.0


class UnsolvedError(NslError):
    """The job failed or was cancelled."""


@dataclass(frozen=True)
class Field:
    """A slice. `values` has a dimension for each of `axes`, and is NaN outside the domain."""

    time: float
    axes: dict[str, Array]
    at: dict[str, float]
    values: Array
    over: tuple[str, ...] = ()
    """The axes that are integrated out, if this is a density's marginal."""
    error: float | None = None
    """A marginal's sampling error, over the mass."""


class Job:
    """`record` is the job as the service last described it."""

    def __init__(self, connection: Connection, record: Json) -> None:
        self._connection = connection
        self._path = f"/v1/jobs/{record['id']}"
        self.id: str = record["id"]
        self.name: str | None = record["name"]
        self.record = record

    def __repr__(self) -> str:
        return f"<Job {self.id} {self.name!r}: {self.status}>"

    @property
    def status(self) -> str:
        return str(self.record["status"])

    @property
    def finished(self) -> bool:
        return self.record["finished_at"] is not None

    @property
    def converged(self) -> bool | None:
        converged: bool | None = self.record["converged"]
        return converged

    @property
    def warnings(self) -> list[str]:
        return list(self.record["warnings"])

    def refresh(self) -> None:
        self.record = self._connection.json("GET", self._path)

    def cancel(self) -> None:
        self.record = self._connection.json("POST", f"{self._path}/cancel")

    def delete(self) -> None:
        self._connection.content("DELETE", self._path)

    def wait(self, on_progress: Callable[["Job"], None] | None = None) -> "Job":
        """Follow the job until it succeeds. Any other end raises `UnsolvedError`."""
        failures = 0
        while not self.finished:
            try:
                for record in self._connection.events(f"{self._path}/events"):
                    self.record, failures = record, 0
                    if on_progress is not None:
                        on_progress(self)
            except UnreachableError:
                if (failures := failures + 1) > RECONNECTS:
                    raise
            if not self.finished:
                sleep(RECONNECT_SECONDS)
        if self.status != "succeeded":
            raise UnsolvedError(self.record["error"] or "The job was cancelled.")
        return self

    def metrics(self, *, partial: bool = False) -> Json:
        """The settings used, each step's fit, and the errors at each saved time.

        With `partial`, a job that has not succeeded gives what there is.
        """
        query = {"partial": partial or None}
        return dict(self._connection.json("GET", f"{self._path}/metrics", query))

    def outline(self) -> Json:
        """The columns with their ranges, and the saved times."""
        return dict(self._connection.json("GET", f"{self._path}/outline"))

    def problem(self) -> Json:
        return dict(self._connection.json("GET", f"{self._path}/problem"))

    def evaluate(
        self,
        points: Points,
        time: float | None = None,
        parameters: Values | None = None,
        *,
        quantity: str | None = None,
    ) -> Array:
        """u at points (..., columns), or at columns by name, which broadcast and may include t."""
        table, shape = as_npy(self._by_column(points))
        answer = self.evaluate_file(
            table, "npy", time=time, parameters=parameters, quantity=quantity
        )
        values: Array = np.load(BytesIO(answer))
        return values.reshape(shape)

    def gradient(
        self,
        points: Points,
        time: float | None = None,
        parameters: Values | None = None,
        *,
        quantity: str | None = None,
    ) -> Array:
        """As `evaluate`, with a last dimension for the derivative along each column."""
        table, shape = as_npy(self._by_column(points))
        answer = self.evaluate_file(
            table, "npy", time=time, parameters=parameters, quantity=quantity, gradient=True
        )
        rows: Array = np.load(BytesIO(answer))
        return rows[:, 1:].reshape(*shape, rows.shape[1] - 1)

    def evaluate_file(
        self,
        content: bytes,
        answer: str = "csv",
        *,
        time: float | None = None,
        parameters: Values | None = None,
        gradient: bool = False,
        decimal: str | None = None,
        quantity: str | None = None,
        verify: bool = False,
    ) -> bytes:
        """Send a file of points as it is. The `answer` is `csv`, `npy` or `json`."""
        query = {"format": answer, "time": time, "at": pairs(parameters), "gradient": gradient}
        query |= {"decimal": decimal, "quantity": quantity, "verify": verify or None}
        return self._connection.content("POST", f"{self._path}/evaluate", query, content)

    def integrate(self, **options: Any) -> Json:
        """Mass, moments, enclosed volume and marginals. The options are those of the route."""
        found: Json = with_arrays(self.integrals(options))
        return found

    def integrals(self, options: Mapping[str, Any]) -> Json:
        """As `integrate`, but the answer is plain JSON."""
        return dict(self._connection.json("POST", f"{self._path}/integrate", body=encoded(options)))

    def sample(
        self,
        count: int = 1000,
        time: float | None = None,
        parameters: Values | None = None,
        *,
        seed: int = 0,
    ) -> Array:
        """Independent points (count, columns) of a density: its axes, then the free parameters."""
        found = self.draws(
            {"count": count, "time": time, "parameters": parameters or {}, "seed": seed}
        )
        for warning in found["warnings"]:
            warnings.warn(warning, stacklevel=2)
        return np.array(found["points"], dtype=float)

    def draws(self, options: Mapping[str, Any]) -> Json:
        """As `sample`, but the whole answer, as plain JSON."""
        return dict(self._connection.json("POST", f"{self._path}/sample", body=encoded(options)))

    def field(
        self,
        axes: str | Sequence[str] | None = None,
        *,
        time: float | None = None,
        at: Values | None = None,
        resolution: int | Sequence[int] | None = None,
        quantity: str | None = None,
        ranges: Ranges | None = None,
        marginal: bool | None = None,
    ) -> Field:
        """u on a grid along `axes`. Columns that `at` leaves out pass through the peak.

        A density is integrated over them instead, unless `marginal` is False or `at` fixes an axis.
        """
        query = slice_query(axes, time, at, resolution, quantity, ranges, marginal)
        answer = self._connection.json("GET", f"{self._path}/field", query)
        lines = {axis["name"]: np.array(axis["coordinates"]) for axis in answer["axes"]}
        values, over = np.array(answer["values"], dtype=float), tuple(answer.get("over", ()))
        return Field(answer["time"], lines, answer["at"], values, over, answer.get("error"))

    def plot(
        self,
        path: str | Path,
        axes: str | Sequence[str] | None = None,
        *,
        time: float | None = None,
        at: Values | None = None,
        resolution: int | Sequence[int] | None = None,
        quantity: str | None = None,
        ranges: Ranges | None = None,
        marginal: bool | None = None,
        frames: int | None = None,
        view: str | None = None,
    ) -> Path:
        """Write a `.png` of a slice or a `view` (error, energy, corner), or a `.gif` to `time`."""
        query = slice_query(axes, time, at, resolution, quantity, ranges, marginal) | {
            "frames": frames,
            "view": view,
        }
        return self._save(path, PICTURES, query)

    def download(
        self,
        path: str | Path,
        axes: str | Sequence[str] | None = None,
        *,
        time: float | None = None,
        at: Values | None = None,
        resolution: int | Sequence[int] | None = None,
        quantity: str | None = None,
        ranges: Ranges | None = None,
        marginal: bool | None = None,
        steps: bool | None = None,
    ) -> Path:
        """Write the network or a slice, in the format that the path's extension names."""
        query = slice_query(axes, time, at, resolution, quantity, ranges, marginal) | {
            "steps": steps
        }
        return self._save(path, DOWNLOADS, query)

    def _by_column(self, points: Points) -> Points:
        return by_column(self._columns, points, "points") if isinstance(points, Mapping) else points

    @cached_property
    def _columns(self) -> list[str]:
        return [column["name"] for column in self.outline()["columns"]]

    def _save(self, path: str | Path, kinds: Mapping[str, tuple[str, str]], query: Json) -> Path:
        path = Path(path)
        if path.suffix.lower() not in kinds:
            raise InvalidInputError([Fault("", f"End the file's name in {', '.join(kinds)}.")])
        route, name = kinds[path.suffix.lower()]
        content = self._connection.content("GET", f"{self._path}/{route}", query | {"format": name})
        path.write_bytes(content)
        return path
