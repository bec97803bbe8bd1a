"""Doubts about an answer, as Python warnings."""

import inspect
import warnings
from pathlib import Path

_PACKAGES = tuple(f"{Path(__file__).parents[1] / name}/" for name in ("nsl", "app"))


class AccuracyWarning(UserWarning):
    """An answer may be less accurate than was asked for, or may not be what was meant."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in nsl the doubt arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
