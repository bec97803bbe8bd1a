"""Slices and errors as pictures."""

import threading
from collections.abc import Callable, Mapping, Sequence
from io import BytesIO
from textwrap import wrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap, Normalize, TwoSlopeNorm
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

from solver.names import condensed
from solver.problem import Problem
from solver.solution.densities.solution import is_density
from solver.solution.slices import Slice

# The web page's colours.
INK, QUIET, RULE, ACCENT, SECOND = "#1c2430", "#5a6675", "#dbe1e8", "#2d5f9a", "#c2571a"
SIGNED = ListedColormap(colormaps["RdBu_r"](np.linspace(0.1, 0.9, 256)))
STILL_DPI, FRAME_DPI = 160, 100
FRAME_MS, LAST_FRAME_MS = 100, 1000
# Two axes of space keep their proportions, unless one is this much longer than the other.
MAX_STRETCH = 3
# An error this far below the tolerance, such as rounding at t = 0, does not stretch the axis.
NEGLIGIBLE = 1e-4
TITLE_CHARACTERS, LINE_CHARACTERS, MAX_LINES, MAX_LISTED = 48, 66, 3, 3

Range = tuple[float, float]
Show = Callable[[Slice], None]

# Matplotlib's fonts and its parser of tick labels are shared between threads.
lock = threading.Lock()


class _Picture(Figure):
    """A notebook shows a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return png(self), {"width": round(self.get_figwidth() * FRAME_DPI)}


def still(problem: Problem, cut: Slice) -> Figure:
    """A line or a heat map."""
    with lock:
        figure, show = _stage(problem, [cut])
        show(cut)
        return figure


def animation(problem: Problem, slices: Sequence[Slice]) -> bytes:
    """A GIF with a frame for each slice, all on one scale."""
    with lock:
        figure, show = _stage(problem, slices)
        canvas = FigureCanvasAgg(figure)
        frames: list[Image.Image] = []
        for cut in slices:
            show(cut)
            canvas.draw()  # type: ignore[no-untyped-call]
            figure.set_layout_engine("none")  # or the axes would shake
            frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
            # The colour bar puts every colour in the first frame, so one palette serves all.
            palette = frames[0] if frames else _palette(frame)
            frames.append(frame.quantize(palette=palette, dither=Image.Dither.NONE))
    durations = [FRAME_MS] * (len(frames) - 1) + [LAST_FRAME_MS]
    file = BytesIO()
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
    return file.getvalue()


def _palette(frame: Image.Image) -> Image.Image:
    """Pillow matches colours roughly, so a near-white entry would tint the background."""
    palette = frame.quantize(method=Image.Quantize.MAXCOVERAGE)
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[colours.min(axis=1) > 246] = 255
    palette.putpalette(colours.ravel().tolist())
    return palette


def error_chart(problem: Problem, snapshots: Sequence[Mapping[str, Any]]) -> Figure:
    """The relative errors at the saved times, beside the tolerance."""
    styles: dict[str, dict[str, Any]] = {
        "estimated": {"color": ACCENT, "markersize": 8},
        "exact": {"color": SECOND, "linestyle": ":", "markersize": 5, "markerfacecolor": "white"},
    }
    floor = NEGLIGIBLE * problem.settings.tolerance
    with lock:
        figure, axes = _sheet(problem, (7, 4.2), "t", "relative error")
        _rule(axes)
        for kind, style in styles.items():
            errors = {s["time"]: (s[f"{kind}_error"] or {}).get("relative") for s in snapshots}
            if known := {t: max(error, floor) for t, error in errors.items() if error is not None}:
                axes.plot(list(known), list(known.values()), marker="o", label=kind, **style)
        axes.axhline(problem.settings.tolerance, color=QUIET, linestyle="--", label="tolerance")
        axes.set_yscale("log")
        if problem.steady:
            axes.set_xticks([0], ["steady state"])
            axes.set_xlabel("")
        low, high = np.log10(axes.dataLim.intervaly)
        axes.set_ylim(10 ** np.floor(low - 0.05), 10 ** np.ceil(high + 0.05))
        if axes.dataLim.ymin <= floor * 1.001:
            axes.set_ylabel(f"relative error, drawn no lower than {floor:.0e}")
        axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
        return figure


def energy_chart(problem: Problem, energies: Mapping[float, float]) -> Figure:
    """The electric energy at each time, on a logarithmic axis."""
    with lock:
        figure, axes = _sheet(problem, (7, 4.2), "t", "electric energy")
        _rule(axes)
        axes.plot(list(energies), list(energies.values()), color=ACCENT, linewidth=1.6)
        axes.set_xlim(0, problem.end)
        if any(energies.values()):
            axes.set_yscale("log", nonpositive="mask")
        return figure


def _stage(problem: Problem, slices: Sequence[Slice]) -> tuple[Figure, Show]:
    """A figure scaled for all these slices, and the function that puts one of them in it."""
    build = _line if len(slices[0].axes) == 1 else _map
    figure, axes, paint = build(problem, slices[0], _range(slices))

    def show(cut: Slice) -> None:
        paint(cut)
        axes.set_title(
            caption(problem, cut), color=QUIET, fontsize=10, loc="left", parse_math=False
        )

    return figure, show


def _line(problem: Problem, first: Slice, values: Range) -> tuple[Figure, Axes, Show]:
    [(name, coordinates)] = first.axes.items()
    figure, axes = _sheet(problem, (7, 4.2), name, _symbol(problem, first))
    _rule(axes)
    low, high = values
    axes.set_xlim(coordinates[0], coordinates[-1])
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    if problem.level_set:
        axes.axhline(0, color=QUIET, linestyle="--", linewidth=1)
    [line] = axes.plot(coordinates, first.values, color=ACCENT, linewidth=2)
    return figure, axes, lambda cut: line.set_ydata(cut.values)


def _map(problem: Problem, first: Slice, values: Range) -> tuple[Figure, Axes, Show]:
    (across, x), (up, y) = first.axes.items()
    shape = (y[-1] - y[0]) / (x[-1] - x[0])
    space = problem.domain.names[: problem.domain.dimension]
    alike = {across, up} <= set(space) and not problem.kinetic
    if problem.domain.coordinates == "geographic" and alike:
        # A map is true to scale at its middle latitude. A height has other units.
        narrowing = np.cos(np.radians(np.mean((y if across == space[0] else x)[[0, -1]])))
        shape *= 1 / narrowing if across == space[0] else narrowing
        alike = {across, up} == set(space[:2])
    if not (alike and 1 / MAX_STRETCH <= shape <= MAX_STRETCH):
        shape = 0.85
    width = min(5.6, 4.4 / shape)
    figure, axes = _sheet(problem, (max(width + 1.9, 5.6), width * shape + 1.35), across, up)
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    low, high = values
    signed = problem.level_set and low < 0 < high
    image = axes.imshow(
        first.values.T,
        origin="lower",
        extent=(x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy),
        aspect="auto",
        interpolation="bilinear",
        cmap=SIGNED if signed else "viridis",
        norm=TwoSlopeNorm(0, low, high) if signed else Normalize(low, high),
    )
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), box_aspect=shape)
    axes.locator_params(nbins=6)
    if (outside := np.isnan(first.values)).any():
        # A wall along the blurred edge of the domain hides the grid's staircase.
        blurred = sliding_window_view(np.pad(outside, 2, "edge"), (5, 5)).mean(axis=(2, 3))
        axes.contour(x, y, blurred.T, [0.5], colors=QUIET, linewidths=2)
    bar = figure.colorbar(image, axes.inset_axes((1.04, 0, 0.035, 1)))
    bar.ax.set_title(
        _symbol(problem, first), color=INK, fontsize=12, fontstyle="italic", parse_math=False
    )
    bar.ax.tick_params(colors=QUIET)
    bar.ax.spines[:].set_visible(False)
    if signed:  # each sign has half of the bar, however small its range
        ticks = [MaxNLocator(3).tick_values(*side) for side in ((low, 0), (0, high))]
        inside = [tick for tick in np.unique(np.concatenate(ticks)) if low <= tick <= high]
        bar.set_ticks(inside, labels=[_number(tick) for tick in inside])
    contours: list[QuadContourSet] = []

    def paint(cut: Slice) -> None:
        image.set_data(cut.values.T)
        while contours:
            contours.pop().remove()
        if signed and (cut.values < 0).any() and (cut.values > 0).any():
            contours.append(axes.contour(x, y, cut.values.T, [0], colors=INK, linewidths=1.3))

    return figure, axes, paint


def blank(problem: Problem, inches: tuple[float, float]) -> Figure:
    """A figure under the problem's name. Names are users' text, so none is read as TeX."""
    figure = _Picture(inches, FRAME_DPI, layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.08))
    name = " ".join("".join(c if c.isprintable() else " " for c in problem.name or "").split())
    if name:
        title = name if len(name) <= TITLE_CHARACTERS else f"{name[: TITLE_CHARACTERS - 1]}…"
        figure.suptitle(title, color=INK, fontweight="bold", parse_math=False)
    return figure


def _sheet(
    problem: Problem, inches: tuple[float, float], across: str, up: str
) -> tuple[Figure, Axes]:
    figure = blank(problem, inches)
    axes = figure.add_subplot()
    for axis, label in ((axes.xaxis, across), (axes.yaxis, up)):
        axis.set_label_text(label, color=INK, fontsize=12, fontstyle="italic", parse_math=False)
    axes.tick_params(which="both", colors=QUIET)
    axes.spines[:].set_color(QUIET)
    return figure, axes


def _rule(axes: Axes) -> None:
    axes.grid(color=RULE)
    axes.spines[["top", "right"]].set_visible(False)


def _range(slices: Sequence[Slice]) -> Range:
    known = np.concatenate([cut.values[np.isfinite(cut.values)] for cut in slices])
    if not known.size:
        return 0, 1
    low, high = float(known.min()), float(known.max())
    pad = 0 if high - low > 1e-8 * abs(high) else 1e-3 * abs(high) or 1
    return low - pad, high + pad


def _symbol(problem: Problem, cut: Slice) -> str:
    return "log u" if is_density(problem) and cut.quantity == "log" else cut.quantity


def caption(problem: Problem, cut: Slice) -> str:
    # No-break spaces keep a name with its value.
    fixed = [("t", cut.time), *condensed(cut.at).items()]
    parts = [f"{name}\xa0=\xa0{_number(value)}" for name, value in fixed]
    if problem.steady:
        parts[0] = "Steady state"
    if cut.over:
        parts.append(f"marginal over {_listed(cut.over)}")
    if cut.error:
        parts.append(f"sampling\xa0error\xa0{100 * cut.error:.2g}\xa0%")
    if np.isnan(cut.values).all():
        parts.insert(0, "Outside the domain")
    lines = wrap(",  ".join(parts), LINE_CHARACTERS, max_lines=MAX_LINES, placeholder=" …")
    return "\n".join(lines)


def _listed(axes: Sequence[str]) -> str:
    return ", ".join(axes) if len(axes) <= MAX_LISTED else f"{len(axes)} axes"


def _number(value: float) -> str:
    return f"{value:.4g}".replace("-", "−")


def png(figure: Figure) -> bytes:
    file = BytesIO()
    with lock:
        figure.savefig(file, format="png", dpi=STILL_DPI)
    return file.getvalue()
