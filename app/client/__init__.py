"""The service from Python, with numpy arrays in and out. It does not load torch."""

from app.client.client import Client
from app.client.connection import RefusedError, UnreachableError
from app.client.job import Field, Job, UnsolvedError

__all__ = ["Client", "Field", "Job", "RefusedError", "UnreachableError", "UnsolvedError"]
