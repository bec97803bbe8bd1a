"""What `nsl.solve` and `nsl.load` give."""

import json
import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from app.documents import refusal, with_arrays
from app.encoding import encoded
from app.queries.checks import every_field, known_quantity, rows_by_time, snap, time_faults
from app.queries.integrate import integrals
from app.queries.network import program_file, saved_time
from app.queries.results import Json
from app.queries.sample import sample_of
from app.queries.verify import monte_carlo
from app.slices import Ranges, Values, slice_query
from nsl import views
from nsl.autograd import differentiable
from nsl.held import HeldResults
from nsl.points import read_points
from nsl.programs import CAUTION, DOWNLOAD, ProgramResults
from nsl.torch_state import torch_defaults
from nsl.warning import warn
from solver.errors import InvalidInputError, NslError
from solver.names import abridged
from solver.problem import Problem
from solver.solution.evaluation import Array
from solver.solution.quantities import quantities, seen_by

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataArray

PathLike = str | os.PathLike[str]


class Solution:
    """u as a function of the axes, the parameters and time, with how accurate it is."""

    def __init__(self, results: HeldResults | ProgramResults) -> None:
        self._results = results

    def __call__(
        self,
        points: Any,
        time: Any = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        quantity: str | None = None,
    ) -> Any:
        """Return u at points (..., columns), or at a dict of columns by name, which may have `t`.

        `parameters` gives by name the columns that the points lack. Columns and times broadcast
        together. The default time is the end, or 0 for a backward problem. The result is a numpy
        array, or a tensor if any input is one. Autograd then reaches every axis and parameter.
        """
        name = known_quantity(self._problem, quantity, "/quantity")
        recording = torch.is_grad_enabled()
        with torch_defaults(), torch.set_grad_enabled(recording):
            asked = read_points(seen_by(self._problem, name), points, time, parameters)
            values = asked.rows.new_empty(len(asked.rows))
            for moment, rows in rows_by_time(asked.times):
                values[rows] = differentiable(self._results.at(moment, name), asked.rows[rows])
            values = values.reshape(asked.shape)
        if asked.like is None:
            return values.numpy()
        dtype = asked.like.dtype if asked.like.is_floating_point() else values.dtype
        return values.to(asked.like.device, dtype)

    def verify(
        self,
        points: Any,
        time: Any = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        seconds: float = 10.0,
    ) -> Json:
        """Average plain paths of a linear backward problem, from points as a call takes them.

        Returns their `values`, standard `errors` and time-step `bias`, within about `seconds`.
        """
        problem = self._held("its equation").problem
        with torch_defaults():
            asked = read_points(problem, points, time, parameters)
            times = self._default_time if asked.times is None else asked.times
            found = monte_carlo(problem, asked.rows.detach().numpy(), times, seconds, "")
        return found | {k: found[k].reshape(asked.shape) for k in ("values", "errors", "bias")}

    @property
    def columns(self) -> list[str]:
        """The names of the axes and then the parameters: the order of a point's numbers."""
        return list(self._problem.domain.names)

    @property
    def fields(self) -> list[str]:
        """The names of the problem's `fields`, or u alone. `quantity` picks one."""
        return every_field(self._problem, None, "")

    @property
    def saved_times(self) -> list[float]:
        """The times that have a network and an error estimate of their own."""
        held = self._results
        return list(held.archive.saved_times) if isinstance(held, HeldResults) else [held.time]

    @property
    def problem(self) -> Json:
        """The problem as it was solved, with the keywords of `solve` among its settings."""
        spec = self._held("its problem").problem.spec
        return spec.model_dump(mode="json", exclude_unset=True, by_alias=True, warnings=False)

    @property
    def converged(self) -> bool | None:
        """Whether the solve met its tolerance, or None for a file that does not say."""
        converged: bool | None = (self._results.metrics() or {}).get("converged")
        return converged

    @property
    def warnings(self) -> list[str]:
        """What the user should know about this answer."""
        held = self._results
        return list(held.archive.warnings) if isinstance(held, HeldResults) else [CAUTION]

    @property
    def metrics(self) -> Json | None:
        """The settings used, each step's fit and the errors at each saved time, if known."""
        return deepcopy(self._results.metrics())

    def error(self, time: float | None = None, *, quantity: str | None = None) -> float | None:
        """Return the estimated relative error, which `tolerance` bounds, or None if it is unknown.

        It is measured at the saved times. Between two, this is the larger of their estimates, or
        of the estimate between them if there is one. It is the worst field's, unless one is named.
        """
        time = self._default_time if time is None else float(time)
        if faults := list(time_faults(self._problem, time, "/time")):
            raise InvalidInputError(faults)
        snapshots = (self._results.metrics() or {}).get("snapshots", [])
        if quantity is not None:
            name = known_quantity(self._problem, quantity, "/quantity")
            snapshots = [each.get("fields", {}).get(name, each) for each in snapshots]
        errors: dict[float, Any] = {
            each["time"]: (each["estimated_error"] or {}).get("relative") for each in snapshots
        }
        if not errors or (time := snap(time, errors)) > max(errors):
            return None
        before, after = max(t for t in errors if t <= time), min(t for t in errors if t >= time)
        around = [errors[before], errors[after]]
        if before < after:
            between = next(each.get("between") for each in snapshots if each["time"] == after)
            around += [between["relative"]] if between else []
        return None if None in around else float(max(around))

    def integrate(self, time: float | None = None, **options: Any) -> Json:
        """Return the mass, mean, covariance, enclosed volume and marginals, with their errors.

        `of={"energy": "x^2/2"}` adds the `expectations` of formulas. The other options are
        `parameters`, `marginals`, `bins`, `level`, `background`, `samples`, `seed` and `quantity`.
        """
        held, request = self._held("its domain"), json.loads(encoded({"time": time, **options}))
        with torch_defaults():
            found: Json = with_arrays(integrals(held, request, views.MAX_POINTS))
        for warning in found.get("warnings", []):
            warn(warning)
        return found

    def sample(
        self,
        count: int = 1000,
        time: float | None = None,
        parameters: Values | None = None,
        *,
        seed: int = 0,
    ) -> Array:
        """Draw independent points (count, columns) from a density.

        The columns are the axes, then the parameters that are not given, which are drawn too.
        """
        request = {"count": count, "time": time, "parameters": parameters or {}, "seed": seed}
        with torch_defaults():
            found = sample_of(self._held("draws"), json.loads(encoded(request)), views.MAX_POINTS)
        for warning in found["warnings"]:
            warn(warning)
        points: Array = found["points"]
        return points

    def plot(
        self,
        path: PathLike | None = None,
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
    ) -> "Figure | Path":
        """Draw a slice, or a `view` (error, energy, corner).

        Columns not in `at` pass through the peak, or a density is integrated over them.
        Returns a matplotlib figure. Given a `path`, it writes the file and returns the path
        instead: a .png, .pdf or .svg, or a .gif that runs from 0 to `time`.
        """
        query = slice_query(axes, time, at, resolution, quantity, ranges, marginal) | {
            "frames": frames,
            "view": view,
        }
        with torch_defaults():
            if path is None:
                return views.drawn(self._results, query)
            return views.written(self._results, query, Path(path).expanduser())

    def to_xarray(
        self,
        axes: str | Sequence[str] | None = None,
        *,
        time: float | Sequence[float] | None = None,
        at: Values | None = None,
        resolution: int | Sequence[int] | None = None,
        quantity: str | None = None,
        ranges: Ranges | None = None,
        marginal: bool | None = None,
    ) -> "DataArray":
        """Return u on a grid along one to three columns, with NaN outside the domain.

        Columns that `at` leaves out pass through the peak, or a density is integrated over them.
        A list of times adds a dimension `t`.
        """
        with torch_defaults():
            query = slice_query(axes, None, at, resolution, quantity, ranges, marginal)
            return views.labelled(self._results, query, time)

    def save(self, path: PathLike, time: float | None = None) -> Path:
        """Write the whole solution as safetensors, or one saved `time` of it.

        A name that ends in .onnx or .pt2 gets a program for one saved time, by default a call's.
        """
        held, path = self._held("its problem"), Path(path).expanduser()
        kind, archive = path.suffix.lower().removeprefix("."), held.archive
        if kind not in ("safetensors", "onnx", "pt2"):
            raise refusal("", "End the file's name in .safetensors, .onnx or .pt2.")
        if time is not None:
            time = saved_time(float(time), archive.saved_times)
            archive = archive.only(time)
        with torch_defaults():
            if kind == "safetensors":
                path.write_bytes(archive.content())
            else:
                path.write_bytes(program_file(held, archive.default_time, kind))
        return path

    def __repr__(self) -> str:
        problem, times = self._problem, self.saved_times
        name = f" {problem.name!r}" if problem.name else ""
        span = f"t from {times[0]:g} to {times[-1]:g}" if times[1:] else f"t = {times[0]:g}"
        parts = [f"{', '.join(self.fields)}({abridged(self.columns)})", span]
        if problem.kinetic:
            parts.append(f"with {' and '.join(quantities(problem)[1:])}")
        errors = [error for time in times if (error := self.error(time)) is not None]
        parts.append(f"estimated error {max(errors):.1e}" if errors else "no error estimate")
        if self.converged is not None:
            verdict = "converged to" if self.converged else "MISSED"
            parts.append(f"{verdict} its tolerance of {problem.settings.tolerance:g}")
        return f"<Solution{name}: {', '.join(parts)}>"

    @property
    def _problem(self) -> Problem:
        return self._results.problem

    @property
    def _default_time(self) -> float:
        held = self._results
        return held.archive.default_time if isinstance(held, HeldResults) else held.time

    def _held(self, needed: str) -> HeldResults:
        if isinstance(self._results, HeldResults):
            return self._results
        raise NslError(f"An ONNX or pt2 file does not hold {needed}. {DOWNLOAD}")
