"""Reading the settings of a process that is starting."""

from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_settings import SettingsError

from solver.errors import NslError
from worker.logs import configure_logs
from worker.settings import WorkerSettings

S = TypeVar("S", bound=WorkerSettings)


def configure(kind: type[S], **flags: Any) -> S:
    """Read the settings, flags before the environment, and start logging."""
    try:
        settings = kind(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        faults = [
            f"NSL_{'_'.join(map(str, e['loc'])).upper()}: {e['msg']}." for e in error.errors()
        ]
        raise NslError(" ".join(faults)) from None
    except SettingsError as error:
        raise NslError(str(error)) from None
    configure_logs(settings)
    return settings
