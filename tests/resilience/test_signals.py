"""The program is stopped from outside, while the server holds one of its reads."""

import ipaddress
import os
import signal
import sys

import psutil
import pytest

from bdsvd_dask import bdsvd, load
from bdsvd_dask.base.errors import CheckpointError
from bdsvd_dask.cli import main
from tests.resilience.deaths import assert_same_answer

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")

#: Only a guard against hanging. A held read would keep the program for ever.
PATIENCE = 60
SIGHUP = getattr(signal, "SIGHUP", None)


def hold_reads_after(web, count):
    web.fault = lambda request: "hang" if request.reads_chunk and web.chunk_reads > count else None


def wait_until_held(web, program):
    while not web.hanging.wait(0.05):
        assert program.poll() is None, program.communicate()
    return program.children(recursive=True)


def survivors(processes):
    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(20 * PATIENCE):
        if not (processes := list(filter(is_alive, processes))):
            break
        psutil.wait_procs(processes, timeout=0.05)
    return processes


@pytest.mark.parametrize(
    ("number", "where"),
    [(signal.SIGINT, ["--workers", 2]), (signal.SIGTERM, []), (SIGHUP, ["--workers", 1])],
    ids=["ctrl-c with workers", "terminated on threads", "hung up with a worker"],
)
def test_a_stopped_program_leaves_nothing_behind(store, web, tmp_path, launch, number, where):
    hold_reads_after(web, 10)
    options = ["--correlation", "spearman", "--memory-limit", "300kB", *where]
    program = launch(f"{web.url}/x.zarr", "-o", tmp_path / "out", *options)
    children = wait_until_held(web, program)
    assert list(launch.scratch.glob("bdsvd-*"))
    (os.kill if number == signal.SIGTERM else os.killpg)(program.pid, number)
    _, errors = program.communicate(timeout=PATIENCE / 2)
    assert (program.returncode, errors) == (128 + number, "bdsvd: interrupted\n")
    assert not survivors(children)
    assert not list(launch.scratch.glob("bdsvd-*"))
    assert not (tmp_path / "out").exists()


def test_a_killed_driver_takes_its_workers_along_and_resumes(real_store, web, tmp_path, launch):
    store, url, saved = real_store, f"{web.url}/real.zarr", tmp_path / "saved"
    whole = bdsvd(store, strategy="matvec", memory_limit="300kB")
    arguments = [url, "-o", tmp_path / "out", "--checkpoint", saved, "--no-report"]
    arguments += ["--strategy", "matvec", "--memory-limit", "300kB"]
    web.fault = lambda request: (
        "hang" if request.reads_chunk and any(saved.glob("gram-*")) else None
    )
    program = launch(*arguments, "--workers", 2)
    children = wait_until_held(web, program)
    with pytest.raises(CheckpointError, match="Another run is using"):
        bdsvd(store, checkpoint=saved)
    program.kill()
    assert not survivors(children)
    program.communicate(timeout=PATIENCE)

    web.fault = lambda request: None
    assert main(["detect", *map(str, arguments)]) == 0
    resumed = load(tmp_path / "out")
    assert_same_answer(resumed, whole)
    # The correlations were saved. The first pass is repeated, to show that the data is the same.
    assert resumed.passes <= whole.passes - 2


@pytest.mark.usefixtures("client")
def test_under_nohup_beside_another_cluster_a_run_keeps_to_loopback_and_ends_in_silence(
    store, labels, web, tmp_path, launch
):
    hold_reads_after(web, 0)
    options = ["-o", tmp_path / "out", "--no-report", "--workers", 1]
    program = launch(f"{web.url}/x.zarr", *options, nohup=True)
    family = [program, *wait_until_held(web, program)]
    listening = [link.laddr.ip for process in family for link in process.net_connections("inet")]
    os.killpg(program.pid, SIGHUP)
    web.fault = lambda request: None
    web.released.set()
    assert listening
    assert all(ipaddress.ip_address(address).is_loopback for address in listening)
    assert (program.communicate(timeout=PATIENCE)[1], program.returncode) == ("", 0)
    assert load(tmp_path / "out").labels.tolist() == labels
