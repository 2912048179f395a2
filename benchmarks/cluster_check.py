"""Count the tasks for a large cluster without running them, and check such counts on a small one.

python -m benchmarks.cluster_check [--estimate-only] [--folder DIR]
"""

from __future__ import annotations

import argparse
import resource
import tempfile
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import dask.array as da
import numpy as np
import psutil
import zarr

from bdsvd_dask import bdsvd
from bdsvd_dask.base.pairs import PairQuery
from bdsvd_dask.base.wording import byte_size
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.execution.runtime import Runtime
from bdsvd_dask.engine.execution.workers import Workers
from bdsvd_dask.engine.operators.resident import ColumnOperator
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.engine.passes.statistics import column_statistics
from bdsvd_dask.method.verified.sample import draw_rows
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job


@dataclass(frozen=True)
class Case:
    shape: tuple[int, int]
    chunks: tuple[int, int]
    modules: int
    workers: int
    per_machine: int
    memory_limit: str


LARGE = Case((500_000, 60_000), (1_000, 4_000), 100, 100, 10, "32GB")
SMALL = Case((40_000, 4_000), (500, 1_000), 25, 8, 8, "4GB")
#: The large case gets it unasked; the small one would hold its Gram matrix instead.
STRATEGY = "matvec"


class Counted(Exception):
    """Ends a step once its tasks are known."""


class Tally(Workers):
    """A cluster that weighs the tasks it is given and runs none."""

    local = False

    def __init__(self, case: Case) -> None:
        self.slots, self.slots_per_machine = case.workers, case.per_machine
        self.description = f"{case.workers} workers"
        self.tasks: Counter[str] = Counter()
        self.bytes_sent = 0

    def share(self, value):
        self.bytes_sent += value.nbytes

    def submit(self, task, *shared):
        self.tasks[task.function.__name__.strip("_").replace("_", "-")] += 1
        self.bytes_sent += task.payload or len(cloudpickle.dumps(task))

    def each(self, tasks, at_once, *shared):
        for task in tasks:
            self.submit(task)
        raise Counted

    def as_finished(self, tasks):
        return self.each(tasks, self.slots)

    def result(self, future):
        raise Counted

    first_done = result

    def close(self):
        pass


def estimate(case: Case) -> tuple[dict[str, int], int]:
    """Print the engine's plan and steps. Returns the tasks by name, and the planned peak."""
    from benchmarks.harness import print_header, print_row

    (n, p), workers = case.shape, Tally(case)
    stored = zarr.create_array({}, shape=case.shape, chunks=case.chunks, dtype=np.float32)
    X = da.from_array(stored, case.chunks, name=False, inline_array=True)
    job = make_job(X, Options(), workers, None, STRATEGY, case.memory_limit)
    plan, runtime = job.plan, Runtime(workers, ExitStack())
    rows = draw_rows(n, plan.workload.search_rows, 0)
    data = Dataset.over(job.source, runtime, plan.task_budget, job.dtype)
    scaling = Standardizer(np.zeros(p), np.ones(p))
    scaled = Dataset.over(job.source, runtime, plan.task_budget, job.dtype, standardizer=scaling)
    # Zeros that are never written to take no memory.
    sample = ColumnOperator(
        np.zeros((p, len(rows)), job.dtype), len(rows), np.ones(p), plan.spare_bytes
    )
    sample.runtime, owner = runtime, np.arange(p) % case.modules
    steps = {
        "Reading": lambda: column_statistics(data, rows),
        "Confirming modules": lambda: DatasetRowStatistics(scaled, sample, np.ones(p)).score_sums(
            owner, np.ones(p)
        ),
        "Checking pairs": lambda: sample.strong_pairs(PairQuery(owner, 0.1, np.inf, 1000)),
    }
    print(f"\n{n:,} x {p:,} float32 in chunks of {case.chunks}\n{job.describe()}\n")
    print_header("Step", "Tasks", "Read from storage", "Sent by the driver")
    for name, step in steps.items():
        before, workers.bytes_sent, runtime.reads = workers.tasks.total(), 0, 0.0
        with suppress(Counted):
            step()
        read, sent = byte_size(runtime.reads * X.nbytes), byte_size(workers.bytes_sent)
        print_row(name, f"{workers.tasks.total() - before:,}", read, sent)
    return dict(workers.tasks), plan.peak_bytes


def run_small(path: str) -> dict:
    """Run the small case on real workers, with the scheduler in this process."""
    from bdsvd_dask.cli import worker_template
    from bdsvd_dask.cli.local_cluster import local_cluster

    worker_template.start()
    with local_cluster(SMALL.workers) as client:
        idle = psutil.Process().memory_info().rss
        result = bdsvd(path, strategy=STRATEGY, memory_limit=SMALL.memory_limit)
        kinds = client.cluster.scheduler.task_prefixes
        tasks = {
            name.removeprefix("bdsvd-"): kind.state_counts["processing"]
            for name, kind in kinds.items()
            if name.startswith("bdsvd-")
        }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)
    labels = result.labels.tolist()
    return {"tasks": tasks, "idle": idle, "peak": peak, "passes": result.passes, "labels": labels}


def check(folder: Path) -> None:
    from benchmarks import cluster_check
    from benchmarks.harness import (
        ari,
        hardware,
        in_fresh_process,
        print_header,
        print_row,
        simulated_store,
    )

    counted, planned = estimate(SMALL)
    design = "modules", SMALL.shape, SMALL.chunks
    with simulated_store(folder, *design, n_blocks=SMALL.modules) as (path, truth):
        run, _ = in_fresh_process(cluster_check.run_small, str(path))
    print(f"\nThe same on {SMALL.workers} local workers; {hardware()}\n")
    print_header("Task", "Counted beforehand", "Run by the scheduler")
    for name in counted | run["tasks"]:
        print_row(name, counted.get(name, ""), run["tasks"].get(name, 0))
    print(
        f"\nDriver and scheduler: {byte_size(run['peak'] - run['idle'])} at the peak above "
        f"{byte_size(run['idle'])} when idle; the plan allows for {byte_size(planned)}. "
        f"{run['passes']} passes, ARI {ari(truth, run['labels']):.3f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--estimate-only", action="store_true", help="start no workers")
    parser.add_argument("--folder", help="where the small case's 640 MB go for a while")
    arguments = parser.parse_args()
    estimate(LARGE)
    if not arguments.estimate_only:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            check(Path(folder))


if __name__ == "__main__":
    main()
