import dask.array as da
import numpy as np
import pytest

from bdsvd_dask import bdsvd
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.operators import group_loading as packs
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.study import simulate

X = np.random.default_rng(0).normal(size=(2000, 60))
GROUPS = [np.arange(first, 57, 6) for first in range(6)]


def loaded(budget, allow_gram):
    with running() as runtime:
        data = Dataset.over(ChunkSource(da.from_array(X, (50, 25))), runtime, budget, X.dtype)
        operator = ChunkOperator(data, len(X), (X**2).sum(axis=0), allow_gram)
        return operator.map_loaded(lambda *pair: pair, GROUPS), runtime.passes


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
    assert (sorted(group[0] for group, _ in found), passes) == (list(range(6)), reads)
    for group, operator in found:
        assert isinstance(operator, form)
        expected = X[:, group].T @ X[:, group]
        np.testing.assert_allclose(operator.multiply(np.eye(len(group))), expected, atol=1e-9)


def test_nothing_is_read_if_the_groups_need_many_packs(monkeypatch):
    monkeypatch.setattr(packs, "_MOST_PACKS", 2)
    assert loaded(10**6, allow_gram=False) == (None, 0)


def test_loading_the_modules_saves_passes_and_changes_nothing(monkeypatch):
    data = da.from_array(simulate("d", 3000, 300, n_blocks=5)[0], (100, 300))
    packed = bdsvd(data, strategy="matvec", memory_limit="7MB")
    monkeypatch.setattr(packs, "_MOST_PACKS", 0)
    stored = bdsvd(data, strategy="matvec", memory_limit="7MB")
    np.testing.assert_array_equal(packed.modules, stored.modules)
    assert packed.passes < stored.passes
