"""The plan's estimate against the peak of what is really allocated."""

import tracemalloc

import dask
import numpy as np
import pytest
import zarr

from bdsvd_dask.detect import run_job
from bdsvd_dask.engine.runtime import running
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.search import Search
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job
from bdsvd_dask.study import simulate
from tests.support import ari

MB = 10**6


def traced(job, runtime):
    tracemalloc.start()
    try:
        return run_job(job, runtime), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("shape", "chunks", "method", "strategy", "limit", "holding"),
    [
        ((120_000, 400), (4000, 400), "verified", "auto", 120 * MB, "gram"),
        ((120_000, 400), (4000, 400), "published", "auto", 100 * MB, "gram"),
        ((500, 16_000), (500, 1000), "verified", "auto", 120 * MB, "memory"),
        ((6000, 1500), (250, 1500), "verified", "matvec", 40 * MB, "chunks"),
    ],
)
def test_the_peak_is_near_the_estimate(tmp_path, shape, chunks, method, strategy, limit, holding):
    X, truth = simulate("c", *shape, n_blocks=4, dtype=np.float32, chunks=chunks)
    store = zarr.create_array(tmp_path / "x.zarr", shape=shape, chunks=chunks, dtype="float32")
    X.store(store, lock=False)
    with dask.config.set(num_workers=2), running() as runtime:
        job = make_job(store, Options(method=method), runtime.workers, None, strategy, limit)
        result, peak = traced(job, runtime)
    assert (job.plan.holding, ari(result.labels, truth)) == (holding, 1)
    assert job.plan.peak_bytes / 3 < peak < 1.2 * job.plan.peak_bytes
    assert peak < limit


def test_hundreds_of_modules_keep_to_the_limit(monkeypatch):
    X, truth = simulate("tied", 400, 5000, n_blocks=200, dtype=np.float32)
    # The search, slow when traced, is skipped. The largest tables are those that confirm.
    monkeypatch.setattr(Search, "find", lambda _: (Modules.tidied(truth, np.ones(5000)), 1.0))
    with dask.config.set(num_workers=4), running() as runtime:
        job = make_job(X, Options(check_pairs=False), runtime.workers, None, "auto", 40 * MB)
        result, peak = traced(job, runtime)
    assert result.n_modules == 200
    assert peak < 40 * MB
