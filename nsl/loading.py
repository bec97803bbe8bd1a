"""`nsl.load`: a saved or downloaded file as a solution."""

import os
from pathlib import Path

from app.queries.archive import Archive
from nsl.held import HeldResults
from nsl.programs import ProgramResults, read_onnx, read_pt2
from nsl.solution import Solution
from nsl.torch_state import torch_defaults
from nsl.warning import warn
from solver.errors import NslError

ADVICE = (
    "nsl.load opens a solution's .safetensors, .onnx or .pt2 file, as `save` writes it and "
    "`nsl download JOB` fetches it. Open a slice with xarray, pandas or json, and give a problem "
    "to nsl.solve."
)
# A safetensors file has the length of its JSON header, and then the header.
_HEADER_START = slice(8, 10)


def load(file: str | os.PathLike[str] | bytes) -> Solution:
    """Open a solution from its file's path or bytes. Nothing in the file is run or unpickled.

    The warnings of its solve are given again.
    """
    name = "This" if isinstance(file, bytes) else os.fspath(file)
    content = file if isinstance(file, bytes) else Path(file).expanduser().read_bytes()
    try:
        with torch_defaults():
            solution = Solution(_results(content))
    except NslError:
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise NslError(f"{name} is damaged, or is not a solution. {ADVICE}") from error
    for warning in solution.warnings:
        warn(warning)
    return solution


def _results(content: bytes) -> HeldResults | ProgramResults:
    """The format is told from the bytes, since a browser may have renamed the file."""
    if content[_HEADER_START] == b'{"':
        return HeldResults(Archive.read(content))
    return read_pt2(content) if content.startswith(b"PK\x03\x04") else read_onnx(content)
