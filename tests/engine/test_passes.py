"""Every kind of pass against dense NumPy, with budgets that force panels and slabs."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata

from bdsvd_dask.base.pairs import PairQuery
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.operators.chunked import ChunkOperator, gram_matrix
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.engine.passes.projection import back_project, project
from bdsvd_dask.engine.passes.ranks import ranked
from bdsvd_dask.engine.passes.statistics import Grid, column_statistics

cases = given(
    seed=st.integers(0, 1000),
    chunks=st.tuples(st.sampled_from([7, 40, 90]), st.sampled_from([3, 17, 50])),
    budget=st.sampled_from([4, 12, 10_000]),
)


def some_of(runtime, X, chunks, budget, rng):
    """Return a view of most rows and columns, and its values."""
    source = ChunkSource(da.from_array(X, chunks))
    data = Dataset.over(source, runtime, budget * source.chunk_bytes, X.dtype)
    rows, columns = (np.flatnonzero(rng.random(size) < 0.8) for size in X.shape)
    return data.select(rows, columns), X[np.ix_(rows, columns)]


@settings(max_examples=12)
@cases
def test_moments_gaps_kept_rows_and_ranks(seed, chunks, budget):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(size=(90, 50)).round(1) + 1e6
    X[rng.random(X.shape) < 0.1] = np.nan
    with running() as runtime:
        data, X = some_of(runtime, X, chunks, budget, rng)
        grid = Grid(np.arange(1, len(X), 4), np.arange(0, X.shape[1], 2))
        found = column_statistics(data, np.arange(0, len(X), 3), grids=[grid])
        moments, row_gaps, kept, (excerpt,) = found
        np.testing.assert_array_equal(excerpt, X[1::4, ::2])
        ranks = column_statistics(ranked(data), np.arange(len(X))).kept
    deviations = X - np.nanmean(X, axis=0)
    for power, found in enumerate((moments.squares, moments.cubes, moments.fourths), start=2):
        np.testing.assert_allclose(found, np.nansum(deviations**power, axis=0), rtol=1e-6)
    np.testing.assert_array_equal(moments.high, np.nanmax(X, axis=0))
    np.testing.assert_array_equal(row_gaps, np.isnan(X).sum(axis=1))
    np.testing.assert_array_equal(kept.T, X[::3])
    np.testing.assert_array_equal(ranks.T, rankdata(X, axis=0, nan_policy="omit"))


@settings(max_examples=12)
@cases
def test_products_tiles_and_fourth_powers(seed, chunks, budget):
    rng = np.random.default_rng(seed)
    with running() as runtime:
        data, Z = some_of(runtime, rng.normal(size=(90, 50)), chunks, budget, rng)
        (n, p), C = Z.shape, Z.T @ Z
        operator = ChunkOperator(data, n, np.diag(C))
        np.testing.assert_allclose(gram_matrix(data), C, atol=1e-10)

        sets = [np.arange(0, p, 2), np.arange(5, 20)]
        requests = [(columns, rng.normal(size=(3, len(columns)))) for columns in sets]
        for (columns, V), found in zip(requests, operator.multiply_each(requests), strict=True):
            np.testing.assert_allclose(found, V @ C[np.ix_(columns, columns)], atol=1e-10)

        module_labels, weights = np.arange(p) % 3 - 1, rng.normal(size=p)
        W = (module_labels == np.arange(2)[:, None]) * weights
        U = Z @ W.T
        np.testing.assert_allclose(project(data, W), U, atol=1e-10)
        np.testing.assert_allclose(back_project(data, U), U.T @ Z, atol=1e-10)
        rows = DatasetRowStatistics(data, operator, *np.ones((2, p)))
        sums, others = rows.score_sums(module_labels, weights), U.T[:, :, None] - W[:, None] * Z
        np.testing.assert_allclose(sums.cross_squares, ((others * Z) ** 2).sum(axis=1))
        np.testing.assert_allclose(sums.between_squares, (U**2).T @ U**2)
        pairs = rng.integers(0, 2, 70), rng.integers(0, p, 70)
        expected = (U.T @ Z)[pairs], sums.cross_squares[pairs]
        np.testing.assert_allclose(rows.member_sums(module_labels, weights, *pairs[::-1]), expected)

        labels = np.minimum(rng.integers(0, rng.choice([6, 30]), p), 5)
        first, second, values = operator.strong_pairs(PairQuery(labels, 12, 20, 10**6))
        wanted = np.triu((np.abs(C) >= 12) & (np.abs(C) <= 20) & (labels[:, None] != labels))
        strong = np.abs(values) >= 12
        found = sorted(zip(first[strong], second[strong], strict=True))
        assert found == list(zip(*np.nonzero(wanted), strict=True))
        products = Z[:, first] * Z[:, second]
        expected = products.sum(axis=0), (products**2).sum(axis=0)
        np.testing.assert_allclose(rows.pair_sums(first, second), expected)


@pytest.mark.parametrize(("chunks", "reads"), [((10, 50), 1), ((90, 5), 2)])
def test_a_product_reads_rows_once_and_columns_twice(chunks, reads):
    with running() as runtime:
        source = ChunkSource(da.ones((90, 50), chunks=chunks))
        data = Dataset.over(source, runtime, 4 * source.chunk_bytes, np.dtype(float))
        ChunkOperator(data, 90, np.ones(50)).multiply(np.ones((7, 50)))
        assert runtime.passes == reads
