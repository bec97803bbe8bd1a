"""The corner plot of a density: each column's marginal, above those of its pairs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.queries.drawing import ACCENT, INK, QUIET, blank, caption, lock
from solver.problem import Problem
from solver.solution.slices import Slice

# The contours of a pair enclose these shares of its mass.
SHARES = (0.9, 0.5)
PANEL_INCHES, LEAST_INCHES = 1.45, 5.6


def corner(problem: Problem, marginals: Sequence[Slice]) -> Figure:
    """Takes the marginal of each column, and of each pair in the columns' order."""
    by_names = {tuple(cut.axes): cut for cut in marginals}
    names = [key[0] for key in by_names if len(key) == 1]
    inches = max(PANEL_INCHES * len(names) + 0.8, LEAST_INCHES)
    with lock:
        figure = blank(problem, (inches, inches + 0.5))
        grid = figure.add_gridspec(len(names), len(names))
        for row, up in enumerate(names):
            for column, across in enumerate(names[: row + 1]):
                axes = figure.add_subplot(grid[row, column])
                if row == column:
                    _single(axes, by_names[up,])
                else:
                    _pair(axes, by_names[across, up])
                _label(axes, across * (row == len(names) - 1), up * (column == 0 < row))
        worst = max(marginals, key=lambda cut: cut.error or 0)
        words = caption(problem, replace(worst, over=()))
        words += "\nContours enclose 50 % and 90 % of the mass." * (len(names) > 1)
        figure.supxlabel(words, color=QUIET, fontsize=10, parse_math=False)
        return figure


def _single(axes: Axes, cut: Slice) -> None:
    [x] = cut.axes.values()
    axes.fill_between(x, cut.values, color=ACCENT, alpha=0.15, linewidth=0)
    axes.plot(x, cut.values, color=ACCENT, linewidth=1.6)
    axes.set(xlim=(x[0], x[-1]), ylim=(0, 1.08 * cut.values.max() or 1), yticks=[])
    axes.spines[["top", "right", "left"]].set_visible(False)


def _pair(axes: Axes, cut: Slice) -> None:
    x, y = cut.axes.values()
    extent = (x[0], x[-1], y[0], y[-1])
    axes.imshow(
        cut.values.T, "Blues", vmin=0, origin="lower", extent=extent, aspect="auto",
        interpolation="bilinear",
    )  # fmt: skip
    falling = np.sort(cut.values, axis=None)[::-1]
    places = np.searchsorted(falling.cumsum(), np.multiply(SHARES, falling.sum()))
    if falling[0] > 1.5 * falling[-1]:  # or the contours would trace the noise
        axes.contour(x, y, cut.values.T, np.unique(falling[places]), colors=INK, linewidths=0.7)
    axes.locator_params("y", nbins=4)


def _label(axes: Axes, across: str, up: str) -> None:
    for axis, name in ((axes.xaxis, across), (axes.yaxis, up)):
        axis.set_label_text(name, color=INK, fontsize=11, fontstyle="italic", parse_math=False)
    axes.locator_params("x", nbins=3)
    axes.tick_params(colors=QUIET, labelsize=9, labelbottom=bool(across), labelleft=bool(up))
    axes.spines[:].set_color(QUIET)
