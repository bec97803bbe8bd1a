import pytest

from worker.cores import thread_share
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
