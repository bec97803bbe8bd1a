"""The API's settings. Each is also an environment variable, `NSL_` and its name."""

import ipaddress
import re

from pydantic import Field, field_validator
from pydantic_settings import SettingsConfigDict

from app.documents import MAX_JSON_DEPTH
from solver.problem import Limits
from worker.settings import WorkerSettings

OWN_FOLDERS = ("/v1", "/page", "/docs", "/umbridge", "/metrics")


class Settings(WorkerSettings):
    """Where the API listens, who may use it, and how much one request may ask."""

    model_config = SettingsConfigDict(env_nested_delimiter="_", env_nested_max_split=1)

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    root_path: str = ""
    require_keys: bool = False
    evaluators: int = Field(default=2, ge=0)

    max_body_bytes: int = Field(default=256 * 2**20, ge=1)
    max_json_depth: int = Field(default=MAX_JSON_DEPTH, ge=4, le=500)
    max_points: int = Field(default=2_000_000, ge=1)
    max_query_seconds: float = Field(default=300, gt=0)
    max_verify_seconds: float = Field(default=10, gt=0)
    max_queued_jobs: int = Field(default=1000, ge=1)
    max_requests_per_second: float = Field(default=200, gt=0)
    problem: Limits = Limits()

    @field_validator("root_path")
    @classmethod
    def _plain_path(cls, given: str) -> str:
        path = f"/{given.strip('/')}".rstrip("/")
        # A request for /v1/jobs would not show whether a prefix /v1 had been taken off it.
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", path, re.ASCII) or path in OWN_FOLDERS:
            raise ValueError(f"give a path such as /nsl, other than {', '.join(OWN_FOLDERS)}")
        return path

    @property
    def keys_required(self) -> bool:
        return self.require_keys or not is_loopback(self.host)


def is_loopback(host: str) -> bool:
    """Judge by the name alone: whoever owns any other name can point it at 127.0.0.1."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
