"""The plan's estimate against the peak of what is really allocated."""

import re
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import sparse

from bdsvd_dask.detect import run_job
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.operators.resident import ColumnOperator
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.method.eigen import leading_eigenpairs, solver_bytes
from bdsvd_dask.method.panels import Room
from bdsvd_dask.method.verified.confirm import confirm
from bdsvd_dask.method.verified.modules import Modules
from bdsvd_dask.method.verified.search import Candidate, Search
from bdsvd_dask.method.verified.significance import LinkThresholds
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job
from bdsvd_dask.storage.scratch import Scratch
from bdsvd_dask.study import simulate
from tests.support import ari, planted, to_zarr, traced

MB = 10**6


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
        result, peak = traced(run_job, job, runtime)
    assert (job.plan.holding, ari(result.labels, truth)) == (holding, 1)
    assert job.plan.peak_bytes / 3 < peak < 1.2 * job.plan.peak_bytes
    assert peak < limit + 12 * MB  # the excerpts for the checks of samples are a fixed cost


def test_the_solver_keeps_to_its_least_room_and_to_its_most(tmp_path):
    Z = np.random.default_rng(0).standard_normal((12_000, 1001), np.float32)
    solve = partial(leading_eigenpairs, ColumnOperator(Z, 1001, np.ones(12_000), 0), 120, steps=4)
    least, most = solver_bytes(1001, 12_000, 120, 4)
    shelve = Scratch(tmp_path).shelve
    tight, ample = (traced(partial(solve, room=Room(size, shelve)))[1] for size in (least, most))
    assert tight < least < ample < 1.05 * most


def planned(X, limit, **options):
    with running() as runtime:
        return make_job(X, Options(**options), runtime.workers, None, "auto", limit).plan


def limit_named(error):
    return re.search(r"--memory-limit\) to (.*?) or more", str(error.value))[1]


def test_a_tree_that_cannot_fit_is_refused_with_a_limit_that_will_do():
    X = da.zeros((3000, 60_000), chunks=(500, 2000), dtype="f4")
    with pytest.raises(ValueError, match="vectors of 60,000 variables") as error:
        planned(X, 200 * MB)
    assert planned(X, limit_named(error)).workload.budget < 60_000 * 6000
    assert planned(X, 200 * MB, resolution="broad").peak_bytes < 1.2 * 200 * MB
    assert planned(X, 200 * MB, check_pairs=False).peak_bytes < 1.2 * 200 * MB


def test_single_cells_are_planned_for_their_hundred_vectors():
    X = sparse.eye_array(3000, 60_000, format="csr", dtype="f4")
    plan = planned(X, 200 * MB, counts=True)
    deep = planned(X, "16GB").workload.vector_bytes[0]
    with pytest.raises(ValueError, match="more than was planned") as error:
        plan.check_room(deep)
    planned(X, limit_named(error), counts=True).check_room(deep)


def test_the_estimate_for_sparse_data_in_memory_does_not_grow_with_the_limit():
    X = sparse.random_array((4000, 9000), density=0.01, format="csr", dtype="f4", random_state=0)
    with dask.config.set(num_workers=2), running() as runtime:
        job = make_job(X, Options(), runtime.workers, None, "auto", "16GB")
    assert job.plan.workload.holds_sparse
    assert job.plan.peak_bytes < 1000 * MB


def test_hundreds_of_modules_keep_to_the_limit(monkeypatch):
    X, truth = simulate("tied", 400, 5000, n_blocks=200, dtype=np.float32)
    # The search, slow when traced, is skipped. The largest tables are those that confirm.
    monkeypatch.setattr(Search, "find", lambda _: (Modules.tidied(truth, np.ones(5000)), 1.0))
    with dask.config.set(num_workers=4), running() as runtime:
        job = make_job(X, Options(check_pairs=False), runtime.workers, None, "auto", 40 * MB)
        result, peak = traced(run_job, job, runtime)
    assert result.n_modules == 200
    assert peak < 40 * MB


@pytest.mark.slow
def test_thousands_of_modules_need_no_table_of_all_their_pairs():
    k, rng = 1500, np.random.default_rng(0)
    Z = rng.normal(size=(k, 100)).repeat(2, axis=0) + 0.2 * rng.normal(size=(2 * k, 100))
    Z -= Z.mean(axis=1, keepdims=True)
    Z /= np.linalg.norm(Z, axis=1, keepdims=True)
    operator, max_abs = ColumnOperator(Z, 100, np.ones(2 * k), 0), np.abs(Z).max(axis=1)
    modules, thresholds = (
        Modules.tidied(np.arange(k).repeat(2), np.ones(2 * k)),
        LinkThresholds(0.1, 0.01),
    )
    with running() as runtime:
        data = Dataset.over(ChunkSource(da.from_array(Z.T)), runtime, 20 * MB, Z.dtype)
        rows = DatasetRowStatistics(data, operator, max_abs, (Z**4).sum(axis=1))
        (assignment, _), confirming = traced(confirm, rows, modules, thresholds, 0)
    groups = [Candidate(*group, 2.0) for group in modules.groups()]
    reconciled, searching = traced(Search(operator, max_abs, thresholds, 0, 0)._reconcile, groups)
    assert len(reconciled) == len(set(assignment.labels)) == k
    assert max(confirming, searching) < k * k * 8


@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_the_estimate_covers_a_million_unnamed_rows(tmp_path, correlation):
    X, _ = planted(1_000_000, (2, 2), dtype=np.float32)
    path, options = to_zarr(tmp_path / "x.zarr", X, (50_000, 4)), Options(correlation=correlation)
    with dask.config.set(num_workers=2), running() as runtime:
        job, planning = traced(make_job, path, options, runtime.workers, None, "auto", 20 * MB)
        _, peak = traced(run_job, job, runtime)
    assert planning < 20 * MB
    assert peak < 1.2 * job.plan.peak_bytes
    assert "the excess is for" in job.describe()
    assert job.matrix.sample_names[-1] == "999999"
