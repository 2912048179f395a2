"""The memory and the cores that this process may use, under a batch system or in a container.

Dask looks at the root control group only, and a batch system limits one far below it.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

#: SLURM counts memory in these.
_MEBIBYTE = 1 << 20
#: A process that seems to have used up a limit is evidently not held to it, and gets this share.
_LEAST_SHARE = 0.1


class Allowance(NamedTuple):
    """Bytes or cores, and the name of what limits them, which is empty for the machine itself."""

    amount: int
    source: str = ""


def free_memory(root: Path = Path("/")) -> Allowance:
    """Return the bytes that this process can still take. `root` holds ``proc`` and ``sys``."""
    used = psutil.Process().memory_info()
    held = used.rss - getattr(used, "shared", 0)  # pages of files can be given back
    limits = [(limit, held) for limit in (*_cgroup_memory(root), *_slurm_memory())]
    if sys.platform == "linux":  # elsewhere these are not enforced
        import resource

        for flag, kind, taken in (
            ("-v", resource.RLIMIT_AS, used.vms),
            ("-d", resource.RLIMIT_DATA, used.data),
            ("-m", resource.RLIMIT_RSS, held),  # some batch systems watch it
        ):
            limits.append((Allowance(resource.getrlimit(kind)[0], f"ulimit {flag}"), taken))
    left = (
        Allowance(max(amount - taken, math.ceil(_LEAST_SHARE * amount)), source)
        for (amount, source), taken in limits
        if amount > 0
    )
    return min([Allowance(psutil.virtual_memory().available), *left])


def cores(root: Path = Path("/")) -> Allowance:
    """Return how many cores this process can keep busy. `root` holds ``proc`` and ``sys``."""
    limits = [Allowance(os.cpu_count() or 1), _slurm_cores(), *_cgroup_cores(root)]
    if hasattr(os, "sched_getaffinity"):
        limits.append(Allowance(len(os.sched_getaffinity(0)), "CPU affinity"))
    return min(limit for limit in limits if limit.amount > 0)


def _slurm_memory() -> Iterator[Allowance]:
    yield Allowance(_variable("SLURM_MEM_PER_NODE") * _MEBIBYTE, "SLURM_MEM_PER_NODE")
    count = _variable("SLURM_CPUS_ON_NODE") or _variable("SLURM_CPUS_PER_TASK") or 1
    yield Allowance(_variable("SLURM_MEM_PER_CPU") * _MEBIBYTE * count, "SLURM_MEM_PER_CPU")


def _slurm_cores() -> Allowance:
    name = "SLURM_CPUS_PER_TASK" if _variable("SLURM_CPUS_PER_TASK") else "SLURM_CPUS_ON_NODE"
    return Allowance(_variable(name), name)


def _cgroup_memory(root: Path) -> Iterator[Allowance]:
    for folder in _cgroups(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield Allowance(_number(_text(folder / name)), f"the cgroup's {name}")


def _cgroup_cores(root: Path) -> Iterator[Allowance]:
    for folder in _cgroups(root, "cpu"):
        version_1 = [_text(folder / f"cpu.cfs_{part}_us") for part in ("quota", "period")]
        quota, period, *_ = map(_number, [*_text(folder / "cpu.max").split(), *version_1])
        if period:
            yield Allowance(math.ceil(quota / period), "the cgroup's CPU quota")


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of all above it, in either version."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            # A container can have its own group mounted as the root, where the walk ends anyway.
            own = PurePosixPath(path.lstrip("/"))
            yield from (mount / group for group in (own, *own.parents))


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _variable(name: str) -> int:
    return _number(os.environ.get(name, ""))


def _number(text: str) -> int:
    """Return 0 for all the ways to set no limit: nothing, 0, -1 and "max"."""
    return int(text) if text.strip().isdecimal() else 0
