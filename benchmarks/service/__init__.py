"""The benchmarks of the service. Each takes a `Cluster`, and yields lines to print."""

# Whether a target was met, and the figure.
Line = tuple[bool, str]

SOLVER = "worker.solver_process"
