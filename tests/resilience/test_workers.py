import logging
import os
import signal
import socket
import threading
import time

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, KilledWorker, LocalCluster, Status

from bdsvd_dask import bdsvd, read
from bdsvd_dask.base.errors import ReadError, WorkerError
from bdsvd_dask.cli import local_cluster as starting
from bdsvd_dask.cli import main
from bdsvd_dask.cli.local_cluster import local_cluster
from bdsvd_dask.engine.execution import cluster as engine_cluster
from bdsvd_dask.engine.execution.workers import Task
from bdsvd_dask.engine.passes import pair_search
from tests.resilience.deaths import assert_same_answer


@pytest.mark.parametrize(
    ("method", "options", "word"),
    [
        ("verified", {}, "column-statistics"),
        ("verified", {"memory_limit": "300kB"}, "tile-product"),
        ("verified", {"memory_limit": "300kB", "correlation": "spearman"}, "rank-panel"),
        ("published", {}, "subtree"),
    ],
)
def test_a_killed_worker_changes_nothing(store, real_store, deaths, method, options, word):
    store = real_store if method == "verified" else store
    expected = bdsvd(store, method=method, **options)
    dead = deaths(word)
    result = bdsvd(store, method=method, **options)
    assert dead() == 1
    assert_same_answer(result, expected)


@pytest.mark.parametrize("machines", [1, 2])
def test_the_pair_search_outlives_a_worker(X, deaths, monkeypatch, machines):
    def spread_out(self, client, start=engine_cluster.Cluster.__init__):
        start(self, client)
        self.slots_per_machine = self.slots // machines

    expected = bdsvd(X, strategy="matvec")
    monkeypatch.setattr(engine_cluster.Cluster, "__init__", spread_out)
    monkeypatch.setattr(pair_search, "_WORTH_SENDING", 0)
    dead = deaths("check-pairs")
    result = bdsvd(X, strategy="matvec")
    assert dead() == 1
    assert_same_answer(result, expected)
    assert result.strongest_between == pytest.approx(expected.strongest_between)


def one_in(places, place, factor):
    return {"sum": factor * (places == place)}


def test_partial_sums_that_die_with_a_worker_count_exactly_once(client, deaths):
    dead = deaths("add")
    workers = engine_cluster.Cluster(client)
    places = workers.share(np.arange(20))
    tasks = [Task(one_in, (places, place)) for place in range(20)]
    sums = workers.total(tasks, 2, 7, lambda: None)
    assert dead() == 1
    assert sums["sum"].tolist() == [7] * 20


@pytest.mark.parametrize(("method", "word"), [("verified", "column"), ("published", "subtree")])
def test_repeated_deaths_end_with_advice(store, deaths, method, word):
    deaths(word, most=99)
    with pytest.raises(WorkerError, match=r"4 workers died.*out of memory.*--memory-limit"):
        bdsvd(store, method=method)


@pytest.mark.usefixtures("_template")
def test_a_worker_that_dies_as_it_joins_does_no_harm():
    def announce_departure(dask_scheduler):  # before the arrival, as that race has it
        dask_scheduler.plugins["worker-status"].remove_worker(dask_scheduler, "never-announced")

    with local_cluster(1) as client:
        client.run_on_scheduler(announce_departure)
        assert client.submit(time.sleep, 0.1).exception() is None
        cluster = client.cluster
    assert cluster.status == Status.closed


@pytest.mark.usefixtures("_template")
def test_workers_that_die_faster_than_they_start_do_not_hang_the_closing():
    for _ in range(3):
        with local_cluster(2) as client:
            exits = [client.submit(os._exit, 1, pure=False) for _ in range(3)]
            assert isinstance(exits[0].exception(), KilledWorker)


def test_workers_read_their_own_chunks(store, labels, web, client, monkeypatch):
    from bdsvd_dask.storage import remote

    matrix = read(f"{web.url}/x.zarr")
    web.fault = lambda request: 503 if request.reads_chunk and not request.repeat else None
    monkeypatch.setattr(remote, "file_system", None)  # the driver can read no more
    assert bdsvd(matrix).labels.tolist() == labels
    assert web.chunk_reads == 16


def log_to(path):
    from bdsvd_dask.storage import retries

    retries.FIRST_PAUSE, logging.getLogger().handlers = 1e-4, [logging.FileHandler(path)]
    for name in ("", "distributed", "distributed.worker"):
        logging.getLogger(name).setLevel(logging.DEBUG)
        logging.getLogger(name).propagate = True


@pytest.fixture
def lone(_template):
    with local_cluster(1) as started, started.as_current():
        yield started


def test_a_failed_read_on_a_worker_shows_no_credentials(store, web, lone, tmp_path):
    url = f"{web.url.replace('://', '://me:s3cret@')}/x.zarr?sig=s3cret"
    matrix = read(url, storage_options={"headers": {"X-Token": "s3cret"}})
    web.fault = lambda request: 500
    lone.run(log_to, tmp_path / "workers.log")
    with pytest.raises(ReadError, match=r"x\.zarr/c/.*HTTP 500") as caught:
        bdsvd(matrix)
    log = (tmp_path / "workers.log").read_text()
    history = lone.run_on_scheduler(lambda dask_scheduler: repr(dask_scheduler.transition_log))
    assert "HTTP 500" in log
    assert "bdsvd-column-statistics" in history
    assert "s3cret" not in log + history + str(caught.value)


def test_a_running_scheduler_is_used_and_left_running(store, client, tmp_path, capsys):
    assert (
        main(["detect", store, "-o", str(tmp_path), "--scheduler", client.scheduler.address]) == 0
    )
    assert "2 workers" in capsys.readouterr().out
    assert client.submit(abs, -1).result() == 1


@pytest.mark.usefixtures("_template")
def test_ctrl_c_during_start_up_lets_the_workers_start_and_ends_them(monkeypatch):
    start, workers = starting._start, []

    def interrupted_start(*arguments):
        signal.raise_signal(signal.SIGINT)
        cluster = start(*arguments)
        workers.extend(nanny.pid for nanny in cluster.workers.values())
        return cluster

    monkeypatch.setattr(starting, "_start", interrupted_start)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), local_cluster(2):
            pass
    finally:
        signal.signal(signal.SIGINT, before)
    assert [psutil.pid_exists(pid) for pid in workers] == [False, False]


def test_an_address_without_a_scheduler_is_a_clear_error(store, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bdsvd_dask.cli.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert main(["detect", store, "-o", str(tmp_path), "--scheduler", address]) == 2
    assert "No Dask scheduler answers" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("lost", "message"), [("workers", "has had no worker"), ("scheduler", "scheduler was lost")]
)
def test_a_cluster_that_goes_away_ends_the_run(store, web, monkeypatch, lost, message):
    monkeypatch.setattr(engine_cluster, "_WAIT_FOR_WORKERS", 0.2)
    monkeypatch.setattr(engine_cluster, "_LOOK_EVERY", 0.1)
    web.fault = lambda request: "hang" if request.reads_chunk else None
    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    quiet = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **place, **quiet) as local,
        Client(local.scheduler_address, timeout=1),
    ):

        def take_away():
            web.hanging.wait()
            if lost == "workers":
                local.sync(local.workers[0].close, executor_wait=False)
            else:
                local.sync(local.scheduler.close)

        thread = threading.Thread(target=take_away)
        thread.start()
        try:
            with pytest.raises(WorkerError, match=message):
                bdsvd(f"{web.url}/x.zarr")
        finally:
            web.fault = lambda request: None
            web.released.set()
            thread.join()


def test_a_nanny_s_process_tells_when_it_is_running_as_ours_expects(client):
    for nanny in client.cluster.workers.values():
        assert nanny.process.status.name in ("starting", "running")
        assert callable(nanny.process.running.wait)
