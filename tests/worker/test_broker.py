import sqlite3
from contextlib import closing

import pytest

from worker.broker import ANY_QUEUE, CUDA_QUEUE, Broker


def take(broker, queue):
    with broker.celery.connection_for_read() as connection:
        message = connection.default_channel.basic_get(queue, no_ack=True)
    return message and message.decode()[0]


@pytest.fixture(params=["sqlite", "redis"])
def broker(request, tmp_path):
    if request.param == "sqlite":
        return Broker(f"sqla+sqlite:///{tmp_path}/broker.db")
    return Broker(request.getfixturevalue("redis").url)


def test_a_cuda_job_has_a_queue_of_its_own(broker):
    for job_id, device in (("a", "cuda"), ("b", None), ("c", "cpu")):
        broker.publish(job_id, device)
    assert [take(broker, ANY_QUEUE) for _ in range(3)] == [["b"], ["c"], None]
    assert take(broker, CUDA_QUEUE) == ["a"]


def test_pruning_keeps_only_undelivered_messages(tmp_path):
    broker = Broker(f"sqla+sqlite:///{tmp_path}/broker.db")
    broker.publish("a", None)
    broker.publish("b", None)
    take(broker, ANY_QUEUE)
    broker.prune()
    with closing(sqlite3.connect(tmp_path / "broker.db")) as connection:
        assert connection.execute("SELECT count(*) FROM kombu_message").fetchone() == (1,)
    assert take(broker, ANY_QUEUE) == ["b"]
