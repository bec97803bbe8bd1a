"""The settings that a worker needs. Each is also an environment variable, `NSL_` and its name."""

from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from solver.errors import NslError
from worker.data_files import recover_stray_database, sqlite_url

ESCAPES = "In a password, write / as %2F, @ as %40, ? as %3F, # as %23, ; as %3B and % as %25."


class StartupError(NslError):
    """The service cannot start as it is set up. The text says what to change."""


class WorkerSettings(BaseSettings):
    """Where jobs are kept, and how they are run."""

    model_config = SettingsConfigDict(
        env_prefix="NSL_", env_ignore_empty=True, hide_input_in_errors=True, allow_inf_nan=False
    )

    data_dir: Path = Path("nsl-data")
    database_url: SecretStr | None = None
    broker_url: SecretStr | None = None
    lease_seconds: float = Field(default=15, ge=1)
    device: str = Field(default="auto", pattern=r"^(auto|cpu|cuda(:\d+)?)$")
    threads: int | None = Field(default=None, ge=1)
    solver_memory_mb: int | None = Field(default=None, ge=1)
    overrun_seconds: float = Field(default=60, ge=0)
    expire_after_days: float | None = Field(default=None, gt=0)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    def database(self) -> str:
        """The database's URL: a file in the data directory unless one is given."""
        if self.database_url:
            return self.database_url.get_secret_value()
        file = self._data_file("nsl.db")
        recover_stray_database(file)
        return sqlite_url(file)

    def broker(self) -> str:
        """The broker's URL: a file in the data directory unless one is given."""
        if self.broker_url:
            return self.broker_url.get_secret_value()
        return f"sqla+{sqlite_url(self._data_file('broker.db'))}"

    def directory(self) -> Path:
        """The data directory's full path."""
        return self.data_dir.expanduser().resolve()

    def as_environment(self) -> dict[str, str]:
        """The variables that give another process these same settings."""
        values = {name: getattr(self, name) for name in WorkerSettings.model_fields}
        return {
            f"NSL_{name.upper()}": v.get_secret_value() if isinstance(v, SecretStr) else str(v)
            for name, v in values.items()
            if v is not None
        }

    def _data_file(self, name: str) -> Path:
        directory = self.directory()
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise StartupError(
                f"Cannot use {directory} as the data directory ({error.strerror}). "
                "Choose another with --data-dir or NSL_DATA_DIR."
            ) from error
        return directory / name
