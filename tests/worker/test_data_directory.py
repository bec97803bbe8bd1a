from contextlib import closing

import pytest

from worker.broker import Broker
from worker.settings import WorkerSettings
from worker.store import keys
from worker.store.database import open_database


@pytest.mark.parametrize("name", ["a?b", "a;b", "a%20b", "a#b", "a:b@c d+é", "100%"])
def test_the_files_go_into_the_directory_whatever_its_name(tmp_path, name):
    settings = WorkerSettings(data_dir=tmp_path / name)
    open_database(settings.database()).close()
    broker = Broker(settings.broker())
    broker.publish("a", None)
    broker.prune()
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert {path.name for path in (tmp_path / name).glob("*.db")} == {"nsl.db", "broker.db"}


def test_a_database_that_strayed_from_its_directory_is_found(tmp_path):
    directory = tmp_path / "a?b"
    with closing(open_database(f"sqlite:///{directory}/nsl.db")) as stray:  # as the release did
        keys.create(stray, "Ada")
        for names in (["Ada"], ["Ada", "Grace"]):
            with closing(open_database(WorkerSettings(data_dir=directory).database())) as database:
                assert [key.name for key in keys.every(database)] == names
                keys.create(database, "Grace")
        assert len(keys.every(stray)) == 1
    assert (directory / "nsl.db").exists()


def test_another_file_where_it_would_have_strayed_is_left_alone(tmp_path):
    (tmp_path / "a").write_text("my notes")
    open_database(WorkerSettings(data_dir=tmp_path / "a?b").database()).close()
    assert (tmp_path / "a").read_text() == "my notes"
