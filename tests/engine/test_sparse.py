"""Sparse products against dense NumPy, pass by pass and then in whole runs."""

import logging
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bdsvd_dask import bdsvd
from bdsvd_dask.base.errors import CheckpointError
from bdsvd_dask.engine.data.chunks import ChunkSource
from bdsvd_dask.engine.data.counts import CountScaling
from bdsvd_dask.engine.data.dataset import Dataset
from bdsvd_dask.engine.data.regressors import Regressors
from bdsvd_dask.engine.data.standardizer import Standardizer
from bdsvd_dask.engine.data.stream import Stream
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.engine.operators.chunked import ChunkOperator
from bdsvd_dask.engine.operators.row_statistics import DatasetRowStatistics
from bdsvd_dask.engine.passes.projection import back_project
from bdsvd_dask.engine.passes.statistics import Grid, column_statistics
from bdsvd_dask.engine.sparse import slab
from bdsvd_dask.engine.sparse.holding import held
from bdsvd_dask.storage.scratch import Scratch


def in_sparse_chunks(X, chunks, form=sparse.csr_array):
    return da.from_array(X, chunks).map_blocks(form, meta=sparse.csr_array((0, 0), dtype=X.dtype))


def dataset(runtime, X, chunks, budget):
    source = ChunkSource(in_sparse_chunks(X, chunks))
    return Dataset.over(source, runtime, budget * source.chunk_bytes, X.dtype, sparse=True)


@settings(max_examples=6, deadline=None)
@given(
    seed=st.integers(0, 1000),
    chunks=st.sampled_from([(7, 90), (120, 17), (50, 40)]),
    budget=st.sampled_from([40, 10_000]),
    in_memory=st.booleans(),
)
def test_every_pass_equals_the_dense_one(seed, chunks, budget, in_memory):
    rng = np.random.default_rng(seed)
    X = rng.poisson(rng.lognormal(-1.5, 1.5, 90), (120, 90)) * rng.choice([1.0, 30.0], (120, 90))
    scaling = CountScaling(rng.uniform(1, 9, 120), rng.uniform(0.01, 0.1, 90), seed % 2 / 2, 5.0)
    donors = sparse.csr_array(np.eye(4)[rng.integers(4, size=120)] * rng.uniform(1, 2, (120, 1)))
    terms = Regressors(rng.normal(size=(120, 2)), donors if seed % 3 else None)
    mapping = Standardizer(
        X.mean(axis=0), rng.uniform(1, 2, 90), False, terms, X[: terms.width] / 9
    )
    rows, columns = (np.flatnonzero(rng.random(size) < 0.8) for size in X.shape)
    with running() as runtime, pytest.MonkeyPatch.context() as patch:
        patch.setattr(slab, "BAND_ROWS", 50)
        data = replace(dataset(runtime, X.copy(), chunks, budget), scaling=scaling)
        data = replace(held(data, np.inf) if in_memory else data, standardizer=mapping)
        scaling.apply(X)
        mapping.apply(X)
        data, Z = data.select(rows, columns), X[np.ix_(rows, columns)]
        (n, p), C = Z.shape, Z.T @ Z
        operator = ChunkOperator(data, n, np.diag(C), allow_gram=True)

        def close(found, expected):
            np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())

        close(operator.to_dense(), C)
        V, some = rng.normal(size=(37, p)), np.arange(3, p, 2)
        close(operator.multiply(V), V @ C)
        close(operator.subset(some).multiply(V[:2, some]), V[:2, some] @ C[np.ix_(some, some)])
        close(back_project(data, Z[:, :3]), C[:3])
        close(back_project(data, terms[rows]), terms[rows].times(np.eye(terms.width)).T @ Z)
        groups = [some, np.arange(0, 9, 2)]
        for group, gram in operator.map_groups(lambda g, part: (g, part.to_dense()), groups):
            close(gram, C[np.ix_(group, group)])

        moments = column_statistics(data).moments
        close(moments.fourths, ((Z - Z.mean(axis=0)) ** 4).sum(axis=0))
        close([moments.mean, moments.low, moments.high], [Z.mean(0), Z.min(0), Z.max(0)])

        for k in (2, 66):  # dense and sparse weights
            labels, weights = np.arange(p) % (k + 1) - 1, rng.normal(size=p)
            W = (labels == np.arange(labels.max() + 1)[:, None]) * weights
            U = Z @ W.T
            squares = (((U.T[:, :, None] - W[:, None] * Z) * Z) ** 2).sum(axis=1)
            sums = DatasetRowStatistics(data, operator, *np.ones((2, p))).score_sums(
                labels, weights
            )
            close(sums.cross, U.T @ Z)
            close(sums.cross_squares, squares)


def test_raw_moments_gaps_and_excerpts():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 30)) * (rng.random((200, 30)) < 0.2)
    X[:, 3], X[:, 4], X[:, 5] = 0, 0.1, np.nan
    X[7, 8], X[150, 8], X[7, 9] = np.nan, np.inf, -np.inf
    grids = [Grid(np.arange(0, 200, 7), np.arange(1, 30, 3))]
    with running() as runtime:
        data = dataset(runtime, X, (60, 20), 1000)
        found, dense = (column_statistics(replace(data, sparse=s), grids=grids) for s in (1, 0))
    np.testing.assert_allclose(found.moments, dense.moments, atol=1e-12)
    np.testing.assert_array_equal(found.moments.squares[3:6], 0)
    np.testing.assert_array_equal(found.row_gaps, dense.row_gaps)
    np.testing.assert_array_equal(found.excerpts[0], X[np.ix_(*grids[0])])


@pytest.fixture
def X(monkeypatch):
    """Three groups of 12 variables that are switched on together, among 300."""
    monkeypatch.setattr("bdsvd_dask.engine.data.chunks._LEAST_SPARSE_CELLS", 0)
    rng = np.random.default_rng(1)
    chance = np.full((1500, 300), 0.04)
    chance[:, :36] += 0.5 * (rng.random((1500, 3)) < 0.15).repeat(12, axis=1)
    return (rng.random(chance.shape) < chance) * rng.uniform(1, 2, chance.shape)


def assert_same(found, expected):
    assert expected.n_modules >= 3
    np.testing.assert_array_equal(found.labels, expected.labels)
    np.testing.assert_array_equal(found.modules, expected.modules)
    np.testing.assert_allclose(found.membership, expected.membership, atol=2e-3)


@pytest.mark.parametrize(
    ("chunks", "how", "disk"),
    [
        ((400, 300), {}, True),
        ((1500, 50), {"strategy": "gram"}, True),
        ((100, 300), {"memory_limit": "330kB"}, False),
        ((100, 300), {"memory_limit": "330kB", "missing": "drop-samples"}, True),
        ((400, 300), {"missing": "mean", "remove_components": 1}, True),
        ((400, 300), {"missing": "drop-samples", "covariates": np.arange(1500) % 7}, True),
    ],
)
def test_sparse_input_gives_the_dense_answer(X, monkeypatch, chunks, how, disk):
    monkeypatch.setattr("bdsvd_dask.pipeline.job.free_scratch_bytes", lambda: disk << 30)
    X[:, 50] = 0
    if "missing" in how:
        X[[5, 900], [2, 70]] = np.nan
    if "remove_components" in how:
        X[::4, 100:200] += np.random.default_rng(0).random((375, 100)) < 0.5
    found = bdsvd(in_sparse_chunks(X, chunks, sparse.csc_array), **how)
    assert_same(found, bdsvd(X, **how | {"memory_limit": None}))
    assert (found.passes == 1) == disk


@pytest.mark.slow
def test_whole_slabs_are_never_made_dense(X, monkeypatch):
    dense_slabs, widths = Stream.slabs, [0]

    def watched(self, *arguments, **options):
        widths.append(self.shape[1])
        return dense_slabs(self, *arguments, **options)

    monkeypatch.setattr(Stream, "slabs", watched)
    wide = sparse.csr_array(np.hstack([X, np.random.default_rng(0).random((1500, 2000)) < 0.04]))
    assert bdsvd(wide, covariates=np.arange(1500) % 7).n_modules == 3
    assert max(widths) <= 1600  # the picture of the result


@pytest.mark.parametrize("strategy", ["matvec", "gram"])
def test_on_a_cluster(X, client, monkeypatch, strategy):
    monkeypatch.setattr("bdsvd_dask.engine.planning.plan._DRIVER_PAIR_WORK", 0)
    monkeypatch.setattr("bdsvd_dask.engine.planning.plan._DRIVER_GRAM_WORK", 0)
    monkeypatch.setattr("bdsvd_dask.engine.execution.runtime.Runtime.has_more_workers", True)
    found = bdsvd(client.persist(in_sparse_chunks(X, (400, 300))), strategy=strategy)
    assert_same(found, bdsvd(X))
    assert found.passes > 1


def test_a_large_mean_falls_back_to_dense_products(X, caplog):
    X[:, 0] += 1e7
    with caplog.at_level(logging.INFO):
        assert_same(bdsvd(sparse.csr_array(X)), bdsvd(X))
    assert "too large for sparse products" in caplog.text


def test_more_nonzeros_than_planned_go_to_disk(X, caplog):
    X[:100, 36:] = X[700:800, 36:] = X[1400:, 36:] = 0  # the chunks that are looked at
    with caplog.at_level(logging.INFO):
        found = bdsvd(in_sparse_chunks(X, (100, 300)), memory_limit="330kB")
    assert "more nonzeros" in caplog.text
    assert_same(found, bdsvd(X))


def test_a_disk_that_fails_costs_only_passes(X, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(Scratch, "folder", tmp_path / "gone")
    found = bdsvd(in_sparse_chunks(X, (100, 300)), memory_limit="330kB")
    assert "Cannot write to" in caplog.text
    assert_same(found, bdsvd(X))


def test_a_checkpoint_knows_the_data_in_either_form(X, tmp_path):
    first = bdsvd(X, checkpoint=tmp_path)
    assert_same(bdsvd(sparse.csr_array(X), checkpoint=tmp_path), first)
    X[[0, 1]] = X[[1, 0]]
    with pytest.raises(CheckpointError, match="other data"):
        bdsvd(sparse.csr_array(X), checkpoint=tmp_path)


@pytest.mark.parametrize("cut", [np.s_[:, 1:], np.s_[1:]])
def test_chunks_of_another_shape_than_declared_are_refused(X, cut):
    with pytest.raises(ValueError, match="shapes that it declares"):
        bdsvd(in_sparse_chunks(X, (400, 300), lambda chunk: sparse.csr_array(chunk[cut])))
