"""The SQLite files of a data directory, whatever characters its name has."""

import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import NamedTemporaryFile
from urllib.parse import unquote

import structlog

log = structlog.stdlib.get_logger(__name__)

# SQLAlchemy ends a path at ? and decodes %, and kombu splits a URL at ;.
_ESCAPED = str.maketrans({mark: f"%{ord(mark):02X}" for mark in "%?;#"})


def sqlite_url(file: Path) -> str:
    return f"sqlite:///{str(file).translate(_ESCAPED)}"


def recover_stray_database(file: Path) -> None:
    """Copy in the database that the first release kept elsewhere, as it did not escape the path."""
    stray = Path(unquote(str(file).partition("?")[0]))
    if stray == file or file.exists() or not _holds_jobs(stray):
        return
    with NamedTemporaryFile(dir=file.parent) as copy:
        with closing(sqlite3.connect(stray)) as old, closing(sqlite3.connect(copy.name)) as new:
            old.backup(new)
        try:
            file.hardlink_to(copy.name)  # whole or not at all, and never over another's
        except FileExistsError:
            return
    log.warning("copied the jobs from a stray file, which is no longer used", stray=str(stray))


def _holds_jobs(file: Path) -> bool:
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as connection:
            connection.execute("SELECT rung_at FROM jobs LIMIT 1")
    except sqlite3.Error:
        return False
    return True
