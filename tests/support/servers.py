"""A PostgreSQL and a Redis of our own, on free ports, which may be stopped at will."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import uuid
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import quote

import psycopg
import pytest
import redis

from tests.support.waiting import wait_for

PASSWORD = "not-for-the-logs"
MEMORY = Path("/dev/shm")
# PostgreSQL and PgBouncer refuse to run as root.
USER = pwd.getpwnam("nobody").pw_uid if os.geteuid() == 0 else None


class ServerMissingError(Exception):
    """The server's programs are not installed."""


def started(server: Callable[..., Any], *arguments: Any, **options: Any) -> closing[Any]:
    """A server for the length of a block. If it is not installed, the test is skipped."""
    try:
        return closing(server(*arguments, **options))
    except ServerMissingError as missing:
        if os.environ.get("NSL_TEST_REQUIRE_SERVERS"):
            raise
        pytest.skip(str(missing))


def program(name: str) -> Path:
    """Debian keeps servers off a user's PATH."""
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", *debian]))
    if found is None:
        raise ServerMissingError(f"{name} is not installed")
    return Path(found)


def own_directory(name: str, *, on_disk: bool = False) -> Path:
    """One that `USER` may write to, as it may not to pytest's."""
    # A disk may take half a minute to delete the files of a few dozen databases.
    in_memory = not on_disk and MEMORY.is_dir() and shutil.disk_usage(MEMORY).free > 2**32
    directory = Path(tempfile.mkdtemp(prefix=f"nsl-{name}-", dir=MEMORY if in_memory else None))
    if USER is not None:
        os.chown(directory, USER, -1)
    return directory


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def until_listening(process: subprocess.Popen[bytes], port: int) -> None:
    def listens() -> bool:
        assert process.poll() is None, f"{process.args} exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_for(listens, f"{process.args} to start")


class Postgres:
    """A new server, or a standby that streams from a `primary`."""

    def __init__(self, *, durable: bool = False, primary: "Postgres | None" = None) -> None:
        self._programs = program("initdb").resolve().parent
        self.port = free_port()
        self._directory = own_directory("postgres", on_disk=durable)
        self._durable = durable
        if primary is None:
            command = ["initdb", "--auth=trust", "--username=nsl", "--encoding=UTF8", "--no-locale"]
        else:
            source = f"--dbname={primary.url('postgres')}"
            command = ["pg_basebackup", source, "--write-recovery-conf", "--checkpoint=fast"]
        assert self._spawn(*command, "--no-sync").wait() == 0, f"{command[0]} failed"
        self.start()

    def start(self) -> None:
        self._process = self._spawn(
            "postgres",
            f"--port={self.port}",
            "--listen_addresses=127.0.0.1",
            "--unix_socket_directories=",
            f"--fsync={'on' if self._durable else 'off'}",
        )
        wait_for(self._answers, "PostgreSQL to start")

    def stop(self) -> None:
        """Without a checkpoint, so that the next start is a recovery from a crash."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self._directory)

    def promote(self) -> None:
        assert self.sql("SELECT pg_promote()") == [(True,)]

    def commit_on_the_standby_too(self) -> None:
        """From now on a commit is answered only once the standby has it."""
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
        self.sql("SELECT pg_reload_conf()")
        query = "SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"
        wait_for(lambda: self.sql(query), "the standby to be in step")

    def new_database(self, encoding: str = "UTF8") -> str:
        name = f"nsl_{uuid.uuid4().hex}"
        self.sql(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING {encoding}")
        return self.url(name)

    def url(self, name: str, *others: "Postgres") -> str:
        hosts = ",".join(f"127.0.0.1:{server.port}" for server in (self, *others))
        return f"postgresql://nsl:{PASSWORD}@{hosts}/{name}"

    def sql(self, statement: str) -> list[tuple[Any, ...]]:
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    def _answers(self) -> bool:
        assert self._process.poll() is None, "PostgreSQL exited"
        try:
            return bool(self.sql("SELECT 1"))
        except psycopg.OperationalError:
            return False

    def _spawn(self, name: str, *options: str) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [self._programs / name, "-D", self._directory, *options],
            user=USER,
            cwd=self._directory,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )


class Redis:
    scheme = "redis"

    def __init__(self, password: str = PASSWORD) -> None:
        self.port = free_port()
        self._command = [program("redis-server"), "--bind", "127.0.0.1", "--save", ""]
        self._command += ["--requirepass", password, *self._listening()]
        self.url = f"{self.scheme}://:{quote(password, safe='')}@127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url)
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(
            self._command, cwd=tempfile.gettempdir(), stdout=subprocess.DEVNULL
        )
        until_listening(self.process, self.port)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()

    def _listening(self) -> list[str]:
        return ["--port", str(self.port)]


class TlsRedis(Redis):
    """Speaks nothing but TLS, with a certificate for 127.0.0.1 from a private `authority`."""

    scheme = "rediss"

    def __init__(self) -> None:
        request = [program("openssl"), "req", "-x509", "-nodes", "-days", "1", "-newkey", "ec"]
        request += ["-pkeyopt", "ec_paramgen_curve:prime256v1"]
        self._directory = own_directory("redis")
        self.authority = self._directory / "ca.pem"
        leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        for options in (
            "-subj /CN=lab -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign",
            f"-subj /CN=redis -keyout redis.key -out redis.pem -CA ca.pem -CAkey ca.key {leaf}",
        ):
            command = [*request, *options.split()]
            subprocess.run(command, cwd=self._directory, capture_output=True, check=True)
        super().__init__()

    def close(self) -> None:
        super().close()
        shutil.rmtree(self._directory)

    def _listening(self) -> list[str]:
        stem = self._directory / "redis"
        files = ["--tls-cert-file", f"{stem}.pem", "--tls-key-file", f"{stem}.key"]
        return ["--port", "0", "--tls-port", str(self.port), "--tls-auth-clients", "no", *files]
