"""Chunks, strategies, budgets and workers change the speed and never the answer."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bdsvd_dask import bdsvd
from tests.support import ari, example, own_labels, planted, to_zarr

METHODS = ("verified", "published")
#: Too small for the 300 x 48 matrices below, so products must run over the chunks.
TIGHT = 110_000


def same(result, expected):
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.modules, expected.modules)
    np.testing.assert_allclose(result.membership, expected.membership, atol=1e-6)


def shuffled(seed):
    X, _ = planted(300, (16, 12, 8, 2), alone=10, seed=seed)
    return X[:, np.random.default_rng(seed).permutation(48)]


@st.composite
def ragged(draw, length, longest):
    sizes = []
    while sum(sizes) < length:
        sizes.append(min(draw(st.integers(1 + longest // 4, longest)), length - sum(sizes)))
    return tuple(sizes)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    chunks=st.sampled_from([(300, 8), (50, 48), (120, 20)]).flatmap(
        lambda most: st.tuples(ragged(300, most[0]), ragged(48, most[1]))
    ),
    method=st.sampled_from(METHODS),
    how=st.sampled_from([("matvec", TIGHT), ("matvec", None), ("gram", TIGHT), ("auto", TIGHT)]),
)
def test_any_chunking_and_strategy_gives_the_same_answer(seed, chunks, method, how):
    X = shuffled(seed)
    result = bdsvd(da.from_array(X, chunks), method=method, strategy=how[0], memory_limit=how[1])
    same(result, bdsvd(X, method=method))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [(50, 48), (300, 8)])
@pytest.mark.parametrize("how", [("matvec", TIGHT), ("gram", TIGHT), ("auto", None)])
def test_a_cluster_gives_the_same_answer(cluster, tmp_path, method, chunks, how):
    from distributed import Client

    X = shuffled(1)
    expected = bdsvd(X, method=method)
    with Client(cluster):
        path = to_zarr(tmp_path / "x.zarr", X, chunks)
        same(bdsvd(path, method=method, strategy=how[0], memory_limit=how[1]), expected)


@pytest.mark.parametrize("chunks", [(50, 48), (300, 8)])
@pytest.mark.parametrize(
    "options",
    [
        {"correlation": "spearman"},
        {"correlation": "spearman", "missing": "drop-samples", "method": "published"},
        {"missing": "drop-variables"},
        {"remove_components": 1},
        {"covariates": pd.DataFrame({"batch": list("abc") * 100, "age": np.arange(300.0) % 7})},
        {"method": "published", "standardize": False, "search": "fast"},
    ],
)
def test_preprocessing_on_chunks_equals_preprocessing_in_memory(options, chunks):
    X = shuffled(2)
    X[[3, 150, 299], [0, 0, 20]] = np.nan
    X[:, 7] = 4
    options = {"missing": "mean"} | options
    result = bdsvd(da.from_array(X, chunks), strategy="matvec", memory_limit=TIGHT, **options)
    assert result.passes > 5
    same(result, bdsvd(X, **options))


@pytest.mark.parametrize("limit", [None, TIGHT])
def test_every_kind_of_array_gives_the_same_answer_and_is_left_alone(tmp_path, limit):
    counts = np.random.default_rng(0).poisson(np.exp(shuffled(3)))
    before, expected = counts.copy(), bdsvd(counts.astype(float))
    lazy = da.from_array(counts, (50, 16))
    for X in (
        counts,
        np.asfortranarray(counts.astype(np.int16)),
        pd.DataFrame(counts),
        sparse.csr_matrix(counts),
        sparse.csc_array(counts),
        lazy.map_blocks(sparse.csr_matrix),
        lazy - lazy.mean(axis=0),
        lazy.rechunk((100, 8)),
        to_zarr(tmp_path / "v2.zarr", counts, (64, 20), zarr_format=2),
    ):
        same(bdsvd(X, memory_limit=limit), expected)
    np.testing.assert_array_equal(counts, before)


@pytest.mark.slow
def test_real_modules_depend_on_neither_seed_order_precision_nor_strategy():
    wide = example("ecoli")[:, :800]
    tall = np.tile(example("tissue_189x500"), (12, 1))  # enough cells to stay in float32
    for X, chunks, limit in ((wide, (70, 800), None), (tall, (600, 250), "4MB")):
        expected = bdsvd(X.astype(float))
        assert expected.n_modules > 30
        order = np.random.default_rng(0).permutation(X.shape[1])
        lazy = da.from_array(X[:, order], chunks)
        for how in ({"strategy": "gram"}, {"strategy": "matvec", "memory_limit": limit}):
            result = bdsvd(lazy, random_state=5, **how)
            assert ari(own_labels(result), own_labels(expected)[order]) > 0.98


@pytest.mark.slow
def test_arrays_that_live_on_the_cluster_are_read_there(client):
    X = shuffled(4)
    lazy = da.from_array(X, (50, 16))
    expected = bdsvd(X)
    for array in (lazy.persist(), lazy.persist() * 2, lazy.rechunk((100, 8), method="p2p")):
        same(bdsvd(array, strategy="gram", memory_limit=TIGHT), expected)


def test_a_shared_reduction_is_computed_once():
    reads = []

    def read(chunk):
        reads.append(1)
        return chunk

    lazy = da.from_array(shuffled(5), (10, 48)).map_blocks(read, meta=np.empty((0, 0)))
    bdsvd(lazy - lazy.mean(axis=0))
    assert len(reads) == 2 * lazy.npartitions


@pytest.mark.parametrize("method", METHODS)
def test_float32_far_from_zero_keeps_its_digits(method):
    X, truth = planted(6000, (80, 60, 60))
    result = bdsvd((X + 10_000).astype(np.float32), method=method)
    assert ari(result.labels, truth) == 1
    np.testing.assert_allclose(result.membership, bdsvd(X, method=method).membership, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_global_random_state_is_left_alone(method):
    before = np.random.get_state()  # noqa: NPY002
    bdsvd(shuffled(6), method=method)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
