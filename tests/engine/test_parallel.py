import subprocess
import sys
import time

import dask.array as da
import numpy as np
import pytest
from distributed import get_task_stream, get_worker

from bdsvd_dask import bdsvd
from bdsvd_dask.base.allowance import cores
from bdsvd_dask.base.pairs import PairQuery, Pairs
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.cluster import Cluster
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.execution.workers import Task, _blas
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.passes import pair_search
from bdsvd_dask.engine.passes.tiles import TilePairs, strongest_of
from bdsvd_dask.method.published.grow import Branch, split_together
from bdsvd_dask.method.published.split import SplitRule
from tests.support import ari, planted, to_zarr


def workers_of(tasks, name):
    return {task["worker"] for task in tasks if task["key"].startswith(f"bdsvd-{name}-")}


@pytest.mark.parametrize(
    ("sizes", "limit", "task"),
    [
        ((30, 22), None, "subtree"),
        ((8, 7, 7, 6, 6, 6, 5, 5, 5, 4, 4, 4, 3, 3), "3MB", "work"),
    ],
)
def test_sibling_sub_blocks_run_on_different_workers(client, tmp_path, sizes, limit, task):
    X, truth = planted(4000, sizes)
    path = to_zarr(tmp_path / "x.zarr", X, (100, sum(sizes)))
    with get_task_stream(client) as stream:
        result = bdsvd(path, method="published", strategy="matvec", memory_limit=limit)
    assert ari(result.labels, truth) > 0.8
    assert [len(workers_of(stream.data, name)) for name in ("column-statistics", task)] == [2, 2]


@pytest.mark.parametrize("slots_per_machine", [1, 2])
def test_tiles_of_the_pair_check_go_to_the_workers(client, monkeypatch, slots_per_machine):
    workers = Cluster(client)
    workers.slots_per_machine = slots_per_machine
    monkeypatch.setattr("bdsvd_dask.engine.execution.runtime.current_workers", lambda: workers)
    monkeypatch.setattr(pair_search, "_WORTH_SENDING", 0)
    X, truth = planted(300, (2, 2), alone=1500, loading=0.9)
    with get_task_stream(client) as stream:
        np.testing.assert_array_equal(bdsvd(X).labels, truth)
    assert len(workers_of(stream.data, "check-pairs")) == 2


def wait_for_others(folder, number, count):
    """Task 0 lasts until all the others have run."""
    deadline = time.monotonic() + 20
    while number == 0 and len(list(folder.iterdir())) < count - 1 and time.monotonic() < deadline:
        time.sleep(0.01)
    (folder / str(number)).touch()
    return number, get_worker().address


def test_a_slow_task_holds_up_no_other(client, tmp_path):
    tasks = (Task(wait_for_others, (tmp_path, number, 8)) for number in range(8))
    ran_on = dict(Cluster(client).as_finished(tasks))
    assert list(ran_on)[:6] == [1, 2, 3, 4, 5, 6]
    assert list(ran_on.values()).count(ran_on[0]) == 1


def test_tied_pairs_merge_alike_in_any_order():
    rng = np.random.default_rng(0)
    first, second = np.triu_indices(12, 1)
    pairs = Pairs(first, second, rng.choice([-0.5, 0.5, 0.7], len(first)))
    query, answers = PairQuery(np.arange(12), 0.1, np.inf, 3), set()
    for _ in range(20):
        parts = map(pairs.select, np.array_split(rng.permutation(len(first)), 7))
        answers.add(np.array(strongest_of(map(TilePairs, parts), query)).tobytes())
    assert len(answers) == 1


def test_a_run_inside_a_task_does_not_wait_for_the_cluster(client):
    X, truth = planted()
    futures = [client.submit(bdsvd, X, random_state=seed) for seed in range(3)]
    assert all(ari(future.result(timeout=120).labels, truth) == 1 for future in futures)


def test_waiting_sub_blocks_share_their_passes():
    X, truth = planted(300, (30,) * 6)
    Z = (X - X.mean(axis=0)) / X.std(axis=0) / 300**0.5

    def passes(blocks):
        with running() as runtime:
            data = Dataset.over(ChunkSource(da.from_array(Z)), runtime, 10**8, Z.dtype)
            branches = [Branch(np.flatnonzero(truth == block)) for block in blocks]
            split_together(ChunkOperator(data, 300, np.ones(180)), branches, SplitRule())
            return runtime.passes

    assert passes(range(6)) == max(passes([block]) for block in range(6))


SHARING = """
from contextlib import ExitStack, closing
from bdsvd_dask.engine.execution.workers import Threads, _blas

def show():
    print(min(library["num_threads"] for library in _blas().info()))

with _blas().limit(limits=4), closing(Threads(4)) as workers, ExitStack() as later:
    with workers.sharing_cores(2):
        show()
        later.enter_context(workers.sharing_cores(4))
        show()
    show()
    later.close()
    show()
"""


def test_overlapping_passes_share_the_blas_threads_and_give_them_back():
    if not _blas().info():
        pytest.skip("this BLAS has no setting for threads")
    if cores().source:
        pytest.skip("BLAS is held to the cores of this job")
    # The setting belongs to the process, which other tests' threads would share.
    shown = subprocess.check_output([sys.executable, "-c", SHARING], text=True)
    assert shown.split() == ["2", "1", "1", "4"]
