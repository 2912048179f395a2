import os

import dask.array as da
import numpy as np
import pytest

from bdsvd_dask import bdsvd
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.method.verified import search
from bdsvd_dask.study import simulate
from tests.support import to_zarr

X = np.random.default_rng(0).normal(size=(2000, 60))
GROUPS = [np.arange(first, 57, 6) for first in range(6)]


def loaded(budget, allow_gram):
    with running() as runtime:
        data = Dataset.over(ChunkSource(da.from_array(X, (50, 25))), runtime, budget, X.dtype)
        operator = ChunkOperator(data, len(X), (X**2).sum(axis=0), allow_gram)
        return list(operator.map_groups(lambda *pair: pair, GROUPS)), runtime.passes


@pytest.mark.parametrize(
    ("budget", "allow_gram", "form", "reads"),
    [
        (10**7, False, ColumnOperator, 1),
        (10**6, False, ColumnOperator, 3),
        (10**6, True, GramOperator, 1),
    ],
)
def test_each_group_comes_with_its_own_correlations(budget, allow_gram, form, reads):
    found, passes = loaded(budget, allow_gram)
    assert ([group[0] for group, _ in found], passes) == (list(range(6)), reads)
    for group, operator in found:
        assert isinstance(operator, form)
        expected = X[:, group].T @ X[:, group]
        np.testing.assert_allclose(operator.multiply(np.eye(len(group))), expected, atol=1e-9)


def test_a_group_that_cannot_fit_stays_in_storage_and_keeps_its_place():
    groups = [np.arange(3), np.arange(3, 55), np.arange(55, 60)]
    with running() as runtime:
        data = Dataset.over(ChunkSource(da.from_array(X, (50, 25))), runtime, 10**6, X.dtype)
        operator = ChunkOperator(data, len(X), (X**2).sum(axis=0))
        assert [operator.passes_to_load(some) for some in (groups, groups[::2])] == [np.inf, 1]
        found = list(operator.map_groups(lambda _, part: (part.in_memory, part.to_dense()), groups))
    assert [in_memory for in_memory, _ in found] == [True, False, True]
    for group, (_, gram) in zip(groups, found, strict=True):
        np.testing.assert_allclose(gram, X[:, group].T @ X[:, group])


@pytest.mark.parametrize("form", ["chunks", "columns", "gram"])
def test_groups_go_to_the_cluster_only_if_it_read_them(client, tmp_path, form):
    stored = da.from_zarr(to_zarr(tmp_path, X, (500, 60)))
    with running() as runtime:
        data = Dataset.over(ChunkSource(stored), runtime, 10**7, X.dtype)
        operator = ChunkOperator(data, len(X), (X**2).sum(axis=0))
        if form != "chunks":
            operator = ColumnOperator(X.T.copy(), len(X), operator.diagonal, 0)
            operator.runtime = runtime
        operator = operator.to_gram() if form == "gram" else operator
        found = list(operator.map_groups(lambda _, part: (os.getpid(), part.to_dense()), GROUPS))
    assert {process == os.getpid() for process, _ in found} == {form != "chunks"}
    for group, (_, gram) in zip(GROUPS, found, strict=True):
        np.testing.assert_allclose(gram, X[:, group].T @ X[:, group])


def test_loading_the_modules_saves_passes_and_changes_nothing(monkeypatch):
    data = da.from_array(simulate("d", 3000, 300, n_blocks=5)[0], (100, 300))
    loaded = bdsvd(data, strategy="matvec", memory_limit="7MB", resolution="broad")
    monkeypatch.setattr(search, "_MOST_LOADS", 0)
    stored = bdsvd(data, strategy="matvec", memory_limit="7MB", resolution="broad")
    np.testing.assert_array_equal(loaded.modules, stored.modules)
    assert loaded.passes < stored.passes
