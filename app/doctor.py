"""The checks behind `nsl doctor`. They start no service, and make or upgrade no database."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import psutil
from sqlalchemy import exc

from solver.errors import NslError
from worker import devices, memory
from worker.broker import Broker
from worker.settings import WorkerSettings
from worker.store import heartbeats, upkeep
from worker.store.database import Database, DatabaseUnavailableError
from worker.store.engines import check_sqlite
from worker.store.models import Status

State = Literal["ok", "warning", "fault"]
Verdict = tuple[State, str]

# SQLite's log needs memory that its processes share, which these cannot give.
NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "gpfs", "beegfs", "ceph", "fuse.sshfs")
LITTLE_SPACE_BYTES = 2**30
# The advice for an error that has one of these words.
DATABASE_MENDS = {
    "password": "Check the user and the password in NSL_DATABASE_URL.",
    "does not exist": "Create it, with `createdb` or `createuser`.",
    "read-only": "List the primary and the standby in NSL_DATABASE_URL, or promote this server.",
    "permission denied": "Make the user of NSL_DATABASE_URL the owner of the database.",
    "": "Check that the server runs, and that NSL_DATABASE_URL has its host and port.",
}
BROKER_MENDS = {
    "mismatch": "In NSL_BROKER_URL, give the host's name as its certificate has it.",
    "certificate": "For a private CA, add ?ssl_ca_certs=/path/to/ca.pem to NSL_BROKER_URL.",
    "password": "Check the password in NSL_BROKER_URL.",
    "authenticat": "Give the password in NSL_BROKER_URL, as redis://:PASSWORD@HOST.",
    "": "Check that Redis runs, and that NSL_BROKER_URL has its host, port and scheme.",
}


@dataclass(frozen=True)
class Finding:
    """The state of one part. Unless it is `ok`, the text says how to mend it."""

    part: str
    state: State
    text: str


def examine(settings: WorkerSettings) -> Iterator[Finding]:
    """Check each part as a process with these settings would meet it."""
    yield _finding("data directory", _data_directory, settings)
    yield (database := _finding("database", _database, settings))
    yield _finding("broker", _broker, settings)
    if database.state == "fault":
        yield Finding("workers", "warning", "They cannot be counted until the database is mended.")
    else:
        yield _finding("workers", _workers, settings)
    yield _finding("device", _device, settings)


def _finding(
    part: str, check: Callable[[WorkerSettings], Verdict], settings: WorkerSettings
) -> Finding:
    try:
        return Finding(part, *check(settings))
    except (NslError, OSError) as error:
        return Finding(part, "fault", str(error))


def _data_directory(settings: WorkerSettings) -> Verdict:
    if settings.database_url and settings.broker_url:
        return "ok", "It is not used, as the database and the broker have URLs."
    directory, mend = settings.directory(), "Choose another with --data-dir or NSL_DATA_DIR."
    there = next(path for path in (directory, *directory.parents) if os.path.lexists(path))
    if not there.is_dir():
        return "fault", f"{there} is no directory. {mend}"
    for path in (there, *directory.glob("*.db*")):
        if not os.access(path, os.R_OK | os.W_OK):
            return "fault", f"This user may not write to {path}. Change its owner. {mend}"
    if (kind := _file_system(there)).startswith(NETWORK_FILE_SYSTEMS):
        return "warning", f"{directory} is on {kind}, and SQLite needs a local disk. {mend}"
    free = shutil.disk_usage(there).free
    if free < LITTLE_SPACE_BYTES:
        return "warning", (
            f"{directory} has only {free / 2**20:.0f} MB free. Delete jobs, or set "
            "NSL_EXPIRE_AFTER_DAYS."
        )
    verb = "has" if there == directory else "will be made, and has"
    return "ok", f"{directory} {verb} {free / 2**30:.0f} GB free."


def _file_system(path: Path) -> str:
    around = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    return max(reversed(around), key=lambda mount: len(mount.mountpoint)).fstype if around else ""


def _opened(settings: WorkerSettings) -> Database | None:
    """None for a SQLite file that is not there yet, which connecting would make."""
    if not (settings.database_url or settings.directory().is_dir()):
        check_sqlite()
        return None
    database = Database(settings.database())
    url = database.engine.url
    missing = url.get_backend_name() == "sqlite" and not Path(url.database or "").exists()
    return None if missing else database


def _database(settings: WorkerSettings) -> Verdict:
    if (database := _opened(settings)) is None:
        return "ok", "The first start will make it, in SQLite."
    on_sqlite = database.engine.dialect.name == "sqlite"
    with closing(database):
        try:
            if current := database.is_current():
                database.ping()
        except (DatabaseUnavailableError, exc.DatabaseError) as error:
            cause = str(getattr(error, "orig", error)).partition("\n")[0]
            mends = {"": "Check the file's owner, or restore a backup."}
            return "fault", _with_mend(cause, mends if on_sqlite else DATABASE_MENDS)
    version = ".".join(map(str, database.engine.dialect.server_version_info or ()))
    tables = "takes jobs" if current else "answers. The first start will make or upgrade its tables"
    return "ok", f"{'SQLite' if on_sqlite else 'PostgreSQL'} {version} {tables}."


def _broker(settings: WorkerSettings) -> Verdict:
    if not (settings.broker_url or (settings.directory() / "broker.db").exists()):
        return "ok", "The first start will make it, in SQLite."
    if fault := Broker(settings.broker()).fault():
        return "fault", f"{_with_mend(fault, BROKER_MENDS)} Until then, jobs start seconds late."
    return "ok", f"{'Redis' if settings.broker_url else 'SQLite'} answers."


def _with_mend(cause: str, mends: dict[str, str]) -> str:
    mend = next(mend for word, mend in mends.items() if word in cause.lower())
    return f"{cause.rstrip('.')}. {mend}"


def _workers(settings: WorkerSettings) -> Verdict:
    start = "Start `nsl serve`, or `nsl worker` with the same settings."
    if (database := _opened(settings)) is None:
        return "warning", f"None is running. {start}"
    with closing(database):
        if not database.is_current():
            return "warning", f"None of this version is running. {start}"
        alive = heartbeats.count_by_device(database)
        queued = upkeep.count_by_status(database).get(Status.QUEUED, 0)
        need_gpu = upkeep.count_waiting_for_gpu(database)
    if not alive:
        return "fault" if queued else "warning", f"None is running. Jobs queued: {queued}. {start}"
    running = f"Running: {', '.join(f'{count} on {device}' for device, count in alive.items())}."
    if need_gpu and "cuda" not in alive:
        return "fault", (
            f"{running} Jobs that wait for a GPU: {need_gpu}. Start a worker that has one, or "
            "post them without solver.device."
        )
    return "ok", f"{running} Jobs queued: {queued}."


def _device(settings: WorkerSettings) -> Verdict:
    gpus = devices.find_gpus(settings.device)
    if settings.device == "auto":
        if gpus.fault:
            return "warning", f"Torch cannot use the GPU: {gpus.fault}. {devices.MEND}"
        if not gpus.count and shutil.which("nvidia-smi"):
            return "warning", f"NVIDIA's tools are here, but torch sees no GPU. {devices.MEND}"
    device = devices.choose_device(settings.device, gpus)
    gigabytes = memory.usable_bytes() / 2**30
    return "ok", f"A worker here solves on {device}, with {gigabytes:.1f} GB of main memory."
