"""What a lab puts in front of the service and of its database: nginx and PgBouncer."""

import re
import shutil
import subprocess

from tests.support.processes import ROOT
from tests.support.servers import (
    PASSWORD,
    USER,
    Postgres,
    free_port,
    own_directory,
    program,
    until_listening,
)

NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    server {{
        listen 127.0.0.1:{port};
        location / {{ return 404; }}
        {location}
    }}
}}
"""
# One server connection for all clients, so that whatever one leaves on it meets the next.
PGBOUNCER = """
[databases]
* = host=127.0.0.1 port={server} user=nsl
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 1
"""


class _Proxy:
    def __init__(self, name: str, configuration: str, *options: str, **fields: object) -> None:
        path, self.port = program(name), free_port()
        self._directory = own_directory(name)
        (self._directory / "conf").write_text(configuration.format(port=self.port, **fields))
        self._process = subprocess.Popen([path, *options], user=USER, cwd=self._directory)
        until_listening(self._process, self.port)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        shutil.rmtree(self._directory)


class Nginx(_Proxy):
    """With the manual's own block, and nothing outside its sub-path."""

    def __init__(self, upstream: str) -> None:
        manual = (ROOT / "docs/operations.md").read_text()
        block, prefix = re.search(r"```nginx\n(location (\S+)/ .*?)```", manual, re.DOTALL).groups()
        location, count = re.subn(r"(?<=proxy_pass )http://[^/]+", upstream, block)
        assert count == 1
        super().__init__("nginx", NGINX, "-p", ".", "-c", "conf", "-e", "stderr", location=location)
        self.url = f"http://127.0.0.1:{self.port}{prefix}"


class PgBouncer(_Proxy):
    """In transaction mode."""

    def __init__(self, server: Postgres) -> None:
        super().__init__("pgbouncer", PGBOUNCER, "conf", server=server.port)

    def url(self, name: str) -> str:
        return f"postgresql://nsl:{PASSWORD}@127.0.0.1:{self.port}/{name}"
