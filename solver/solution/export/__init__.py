"""A saved time as a program that runs without this package: ONNX, or `torch.export`.

The solution is written once onto a `Tape`, in a few operations that every ONNX runtime has in
float64. Each format is a reading of that tape.
"""

from solver.solution.export.files import as_onnx, as_pt2
from solver.solution.export.tape import TooLargeError

__all__ = ["TooLargeError", "as_onnx", "as_pt2"]
