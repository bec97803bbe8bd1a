import sqlite3
from contextlib import closing

import kombu.pools
import pytest
from kombu.exceptions import OperationalError

from tests.support.servers import Redis, started
from worker.broker import ANY_QUEUE, CUDA_QUEUE, Broker
from worker.settings import StartupError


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


def test_asking_the_embedded_broker_again_and_again_keeps_no_connection(tmp_path):
    broker = Broker(f"sqla+sqlite:///{tmp_path}/broker.db")
    with broker.celery.connection_for_write() as connection:
        pool = connection.default_channel.session.bind.pool
    assert [broker.fault() for _ in range(3)] == [None] * 3
    assert pool.checkedout() == 0


def test_tls_is_verified_unless_the_url_opts_out(tls_redis):
    url, authority = tls_redis.url, f"ssl_ca_certs={tls_redis.authority}"
    misnamed = url.replace("127.0.0.1", "localhost")

    def passed_through(url):
        kombu.pools.reset()  # which take two URLs for one if only their options differ
        Broker(url).publish("a", None)
        return take(Broker(url), ANY_QUEUE) == ["a"]

    for unverified in (url, f"{misnamed}?{authority}"):
        with pytest.raises(OperationalError, match="CERTIFICATE_VERIFY_FAILED"):
            passed_through(unverified)
    for allowed in (
        f"{url}?{authority}",
        f"{misnamed}?{authority}&ssl_check_hostname=false",
        f"{url}?ssl_cert_reqs=none",
    ):
        assert passed_through(allowed)


def test_a_password_may_have_any_character_once_it_is_escaped():
    with started(Redis, password="a/b@c?d#e;f%g[") as server:
        Broker(server.url).publish("a", None)
        assert take(Broker(server.url), ANY_QUEUE) == ["a"]


@pytest.mark.parametrize("password", ["se/cret", "1/cret", "se?cret", "se#cret", "se;cret", "[se"])
def test_a_password_that_is_not_escaped_is_refused_and_not_quoted(password):
    with pytest.raises(StartupError, match="%2F") as raised:
        Broker(f"redis://:{password}@127.0.0.1:1/0")
    assert "cret" not in str(raised.value)
    assert raised.value.__context__ is None


@pytest.mark.parametrize("option", ["ssl_ca_certs=/no/such.pem", "ssl_cert_reqs=no", "tls=1"])
def test_an_option_that_cannot_work_is_refused(option):
    with pytest.raises(StartupError, match="NSL_BROKER_URL has an"):
        Broker(f"rediss://127.0.0.1:1/0?{option}")
