"""Solves dX = -A X dt + dW with fpcross, from a standard Gaussian. It shares no code with nsl.

It reads A, the end and some points as JSON, and prints the seconds and the density at the points.
The grid, the steps and the accuracy are those that fpcross sets for this equation itself.
"""

import json
import sys
import time

import numpy as np
from fpcross import EquationOUP, FPCross

task = json.load(sys.stdin)
matrix = np.array(task["matrix"])
equation = EquationOUP(d=len(matrix))
equation.set_coef_rhs(matrix)
equation.set_grid_time(t=task["end"])
equation.init()
equation.with_rs = False  # its check against the steady density is no part of the solve
solver = FPCross(equation, with_log=False)
started = time.perf_counter()
solver.solve()
seconds = time.perf_counter() - started
json.dump({"seconds": seconds, "values": solver.get(np.array(task["points"])).tolist()}, sys.stdout)
