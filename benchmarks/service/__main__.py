"""Measure the service over loopback, on a PostgreSQL and a Redis that this script starts.

    .venv/bin/python -m benchmarks.service [start] [stop] [scale] [evaluate] [refusals] [kills]

With no names it runs them all. It exits with 1 if a figure misses its target.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from benchmarks.service.delays import evaluate, scale, start, stop
from benchmarks.service.kills import kills
from benchmarks.service.refusals import refusals
from tests.support.cluster import Cluster
from tests.support.servers import Postgres, Redis

LEASE_SECONDS = 3


@contextmanager
def deployed(*, with_standby: bool) -> Iterator[Cluster]:
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        postgres, standby = stack.enter_context(closing(Postgres(durable=True))), None
        if with_standby:
            standby = stack.enter_context(closing(Postgres(durable=True, primary=postgres)))
            postgres.commit_on_the_standby_too()
        redis = stack.enter_context(closing(Redis()))
        cluster = Cluster(directory, postgres, redis, standby, lease_seconds=LEASE_SECONDS)
        stack.enter_context(closing(cluster)).start_api()
        # A large body, whose answer shows that the API has finished starting.
        cluster.client.post("/v1/problems/validate", content=b" " * 2**20)
        yield cluster


def main() -> int:
    parts = {part.__name__: part for part in (start, stop, scale, evaluate, refusals)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=", ".join([*parts, "kills"]))
    parser.add_argument("--jobs", type=int, default=300, help="how many to post in `kills`")
    options = parser.parse_args()
    parts["kills"] = partial(kills, count=options.jobs)
    if not parts.keys() >= set(options.names):
        parser.error(f"choose from {', '.join(parts)}")
    missed = False
    for name in options.names or parts:
        with deployed(with_standby=name == "kills") as cluster:
            for met, text in parts[name](cluster):
                print("ok  " if met else "MISS", text, flush=True)
                missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
