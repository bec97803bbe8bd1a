"""A PostgreSQL and a Redis of our own, on free ports, which may be stopped at will."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg
import redis

from tests.support.waiting import wait_for


class ServerMissingError(Exception):
    """The server's programs are not installed."""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Postgres:
    def __init__(self, *, durable: bool = False) -> None:
        # Debian keeps the server's programs off the PATH.
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        initdb = shutil.which("initdb") or (debian[-1] if debian else None)
        if initdb is None:
            raise ServerMissingError("PostgreSQL's initdb is not installed")
        self.port = free_port()
        self._programs = Path(initdb).resolve().parent
        self._directory = Path(tempfile.mkdtemp(prefix="nsl-postgres-"))
        self._durable = durable
        self._user = None
        if os.geteuid() == 0:  # which PostgreSQL refuses to run as
            self._user = pwd.getpwnam("nobody").pw_uid
            os.chown(self._directory, self._user, -1)
        options = ["--auth=trust", "--username=nsl", "--encoding=UTF8", "--no-locale", "--no-sync"]
        assert self._spawn("initdb", *options).wait() == 0, "initdb failed"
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

    def new_database(self) -> str:
        name = f"nsl_{uuid.uuid4().hex}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, name: str) -> str:
        return f"postgresql://nsl:not-for-the-logs@127.0.0.1:{self.port}/{name}"

    def _answers(self) -> bool:
        assert self._process.poll() is None, "PostgreSQL exited"
        try:
            psycopg.connect(self._url("postgres")).close()
        except psycopg.OperationalError:
            return False
        return True

    def _spawn(self, program: str, *options: str) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [self._programs / program, "-D", self._directory, *options],
            user=self._user,
            cwd=self._directory,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )


class Redis:
    def __init__(self) -> None:
        if shutil.which("redis-server") is None:
            raise ServerMissingError("redis-server is not installed")
        self.port = free_port()
        self.url = f"redis://:not-for-the-logs@127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url)
        self.start()

    def start(self) -> None:
        options = ["--bind", "127.0.0.1", "--save", "", "--requirepass", "not-for-the-logs"]
        self.process = subprocess.Popen(
            ["redis-server", "--port", str(self.port), *options],
            cwd=tempfile.gettempdir(),
            stdout=subprocess.DEVNULL,
        )
        wait_for(self._answers, "Redis to start")

    def close(self) -> None:
        self.process.kill()
        self.process.wait()

    def _answers(self) -> bool:
        assert self.process.poll() is None, "Redis exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
