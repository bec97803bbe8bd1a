"""A deployment on PostgreSQL and Redis, with a witness inside the database."""

from pathlib import Path
from typing import Any

import psycopg

from tests.support.processes import Client, Launcher, Nsl
from tests.support.servers import Postgres, Redis
from tests.support.waiting import wait_for
from worker.store.database import open_database

# The database itself notes each write that leaves a job finished, whoever made it.
WITNESS = """
CREATE TABLE finishes (job_id text);
CREATE FUNCTION note_finish() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN INSERT INTO finishes VALUES (NEW.id); RETURN NULL; END';
CREATE TRIGGER witness AFTER UPDATE ON jobs FOR EACH ROW
    WHEN (NEW.finished_at IS NOT NULL) EXECUTE FUNCTION note_finish();
"""


class Cluster(Launcher):
    """An API on a fresh database. Workers are started as they are wanted."""

    def __init__(
        self,
        directory: Path,
        postgres: Postgres,
        redis: Redis,
        standby: Postgres | None = None,
        **settings: object,
    ) -> None:
        self.postgres, self.redis, self.standby = postgres, redis, standby
        self.database_url = postgres.new_database()
        if standby is not None:
            self.database_url = postgres.url(self.database_url.rpartition("/")[2], standby)
        super().__init__(
            directory, database_url=self.database_url, broker_url=redis.url, **settings
        )
        open_database(self.database_url).close()
        self.sql(WITNESS)
        self.workers: list[Nsl] = []

    def start_api(self) -> None:
        self.api = self.start("api")
        self.client = Client(self.api.url())

    def start_workers(self, count: int = 1, **settings: object) -> list[Nsl]:
        workers = [self.start("worker", **settings) for _ in range(count)]
        self.workers += workers
        for worker in workers:
            worker.until_printed("worker ready")
        return workers

    def sql(self, statement: str, *values: object) -> list[tuple[Any, ...]]:
        with psycopg.connect(self.database_url, autocommit=True) as connection:
            cursor = connection.execute(statement, values or None)
            return cursor.fetchall() if cursor.description else []

    def steps(self, job_id: str) -> list[tuple[Any, ...]]:
        """Each stored step's index, and the transaction that wrote it."""
        return self.sql("SELECT index, xmin::text FROM steps WHERE job_id = %s ORDER BY 1", job_id)

    def until_steps(self, job_id: str, count: int) -> None:
        wait_for(lambda: len(self.steps(job_id)) >= count, f"{count} stored steps")

    def finishes(self, job_id: str) -> int:
        return self.sql("SELECT count(*) FROM finishes WHERE job_id = %s", job_id)[0][0]
