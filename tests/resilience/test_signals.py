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

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")

#: Only a guard against hanging. A held read would keep the program for ever.
PATIENCE = 60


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
    [(signal.SIGINT, []), (signal.SIGINT, ["--workers", 2]), (signal.SIGTERM, ["--workers", 1])],
    ids=["ctrl-c on threads", "ctrl-c with workers", "terminated with workers"],
)
def test_a_stopped_program_leaves_nothing_behind(store, web, tmp_path, launch, number, where):
    hold_reads_after(web, 10)
    options = ["--correlation", "spearman", "--memory-limit", "300kB", *where]
    program = launch(f"{web.url}/x.zarr", "-o", tmp_path / "out", *options)
    children = wait_until_held(web, program)
    assert list(launch.scratch.glob("bdsvd-*"))
    (os.killpg if number == signal.SIGINT else os.kill)(program.pid, number)
    _, errors = program.communicate(timeout=PATIENCE / 2)
    assert (program.returncode, errors) == (128 + number, "bdsvd: interrupted\n")
    assert not survivors(children)
    assert not list(launch.scratch.glob("bdsvd-*"))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("method", "where"), [("verified", ["--workers", 2]), ("published", [])])
def test_a_killed_driver_takes_its_workers_along_and_resumes(
    store, web, tmp_path, launch, method, where
):
    url, saved = f"{web.url}/x.zarr", tmp_path / "saved"
    whole = bdsvd(store, method=method, strategy="matvec", memory_limit="300kB")
    arguments = [url, "-o", tmp_path / "out", "--checkpoint", saved, "--method", method]
    arguments += ["--strategy", "matvec", "--memory-limit", "300kB"]
    hold_reads_after(web, 8 * 8)
    program = launch(*arguments, *where)
    children = wait_until_held(web, program)
    with pytest.raises(CheckpointError, match="Another run is using"):
        bdsvd(store, method=method, checkpoint=saved)
    program.kill()
    assert not survivors(children)
    program.communicate(timeout=PATIENCE)

    web.fault = lambda request: None
    assert main(["detect", *map(str, arguments)]) == 0
    resumed = load(tmp_path / "out")
    assert resumed.labels.tolist() == whole.labels.tolist()
    # Of eight passes, one may have been under way, and one shows that the data is the same.
    assert resumed.passes <= whole.passes - 6


def test_two_runs_at_once_keep_to_loopback_and_say_nothing(store, labels, web, tmp_path, launch):
    hold_reads_after(web, 0)
    programs, listening = [], []
    for name in "ab":
        web.hanging.clear()
        os.symlink(store, tmp_path / f"{name}.zarr")
        web.fault = lambda request, name=name: (
            "hang" if request.reads_chunk and request.path.startswith(f"/{name}.") else None
        )
        programs.append(launch(f"{web.url}/{name}.zarr", "-o", tmp_path / name, "--workers", 1))
        for process in [programs[-1], *wait_until_held(web, programs[-1])]:
            listening += [link.laddr for link in process.net_connections("inet")]
    web.fault = lambda request: None
    web.released.set()
    assert listening
    assert all(ipaddress.ip_address(address.ip).is_loopback for address in listening)
    for name, program in zip("ab", programs, strict=True):
        assert (program.communicate(timeout=PATIENCE)[1], program.returncode) == ("", 0)
        assert load(tmp_path / name).labels.tolist() == labels
