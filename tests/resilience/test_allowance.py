"""A batch job's limits are seen. Folders stand in for the system's control groups."""

import os
import re
import sys

import numpy as np
import psutil
import pytest
from dask.utils import parse_bytes
from threadpoolctl import threadpool_info, threadpool_limits

from bdsvd_dask.base.allowance import cores, free_memory
from bdsvd_dask.cli import main
from bdsvd_dask.engine.execution.runtime import running

GB = 10**9
JOB = "slurm/uid_7/job_42"


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    memory = psutil.virtual_memory()._replace(available=1000 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def system(root, membership, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def assert_left_under(found, limit, source):
    assert source in found.source
    assert limit - psutil.Process().memory_info().rss - GB / 10 < found.amount < limit


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            f"0::/{JOB}/step_0",
            {f"{JOB}/step_0/memory.max": "max", f"{JOB}/memory.max": 20 * GB}
            | {"slurm/memory.max": 90 * GB, "slurm/uid_7/job_43/memory.max": GB}
            | {f"{JOB}/step_0/cpu.max": "max 100000", "slurm/cpu.max": "250000 100000"},
        ),
        (
            f"5:pids:/other\n4:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n0::/",
            {f"memory/{JOB}/memory.limit_in_bytes": 20 * GB}
            | {"memory/memory.limit_in_bytes": 2**63 - 4096, "memory/other/memory.max": GB}
            | {f"cpu/{JOB}/cpu.cfs_quota_us": 150000, f"cpu/{JOB}/cpu.cfs_period_us": 50000}
            | {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000},
        ),
        ("0::/docker/not-mounted", {"memory.high": 20 * GB, "cpu.max": "300000 100000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_tightest_limit_above_the_job_counts(tmp_path, membership, files):
    root = system(tmp_path, membership, files)
    assert_left_under(free_memory(root), 20 * GB, "cgroup")
    assert cores(root) == (3, "the cgroup's CPU quota")


@pytest.mark.parametrize(
    ("variables", "source", "count"),
    [
        ({"MEM_PER_NODE": "20000", "CPUS_PER_TASK": "2", "CPUS_ON_NODE": "8"}, "PER_NODE", 2),
        ({"MEM_PER_CPU": "5000", "CPUS_ON_NODE": "4"}, "PER_CPU", 4),
        ({"MEM_PER_NODE": "0", "MEM_PER_CPU": "4000", "CPUS_PER_TASK": "5"}, "PER_CPU", 5),
    ],
)
def test_slurms_variables_count(tmp_path, monkeypatch, variables, source, count):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert_left_under(free_memory(tmp_path), 20000 * 2**20, source)
    assert cores(tmp_path).amount == count


def test_what_sets_no_limit_is_ignored(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "lots")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "")
    root = system(tmp_path, "nonsense\n0::/", {"memory.max": "", "cpu.max": "max"})
    assert (free_memory(root), cores(root)) == ((1000 * GB, ""), (64, ""))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 9})
    assert cores(root) == (2, "CPU affinity")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_counts_less_the_address_space_in_use(tmp_path):
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + GB, before[1]))
    try:
        found = free_memory(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert found == (pytest.approx(GB, rel=0.1), "ulimit -v")


@pytest.mark.parametrize("command", [["detect", "a.npy"], ["consensus", "a.npy", "b.npy"]])
def test_the_plan_keeps_to_the_limit_and_names_it(tmp_path, monkeypatch, capsys, X, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    for name in "ab":
        np.save(name, X)
    assert main([*command, "--dry-run"]) == 0
    plan = capsys.readouterr().out
    assert parse_bytes(re.search(r"of (.*) allowed", plan)[1]) < 0.6 * 1000 * 2**20
    assert re.search(r"60% of the .* free under SLURM_MEM_PER_NODE", plan)
    assert "1 thread (limited by SLURM_CPUS_PER_TASK)" in plan
    assert main([*command, "--dry-run", "--memory-limit", "8GB"]) == 0
    assert re.search(r"more than the .* under SLURM_MEM_PER_NODE", capsys.readouterr().out)


def test_blas_keeps_to_the_jobs_cores(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    with threadpool_limits(2, "blas"):
        before = threads()
        with running():
            assert threads() <= {1}
        assert threads() == before
