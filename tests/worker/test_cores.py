import pytest

from worker.cores import thread_share
from worker.service import choose_device
from worker.settings import StartupError
from worker.store.models import Worker


@pytest.mark.parametrize(
    ("masks", "shares"),
    [
        ([range(8)], [8]),
        ([range(8)] * 3, [3, 3, 2]),
        ([range(2)] * 3, [1, 1, 1]),
        ([range(4), range(4, 8), range(4, 8)], [4, 2, 2]),
    ],
)
def test_workers_share_out_the_cores_that_they_have_in_common(masks, shares):
    workers = [Worker(id=str(number), cores=list(mask)) for number, mask in enumerate(masks)]
    assert [thread_share(worker.id, worker.cores, workers) for worker in workers] == shares


@pytest.mark.parametrize(
    ("wanted", "gpus", "device"),
    [("auto", 0, "cpu"), ("auto", 2, "cuda"), ("cpu", 1, "cpu"), ("cuda:1", 2, "cuda:1")],
)
def test_a_worker_uses_its_gpu_when_it_has_one(wanted, gpus, device):
    assert choose_device(wanted, gpus) == device


@pytest.mark.parametrize(("wanted", "gpus"), [("cuda", 0), ("cuda:2", 2)])
def test_a_gpu_that_is_not_there_is_refused(wanted, gpus):
    with pytest.raises(StartupError, match=f"sees {gpus} GPUs"):
        choose_device(wanted, gpus)
