import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bdsvd_dask import bdsvd
from bdsvd_dask.structure import blocks_from_covariance, blocks_from_loadings, reorder, submatrices
from tests.support import ari, planted

seeds, chunks = st.integers(0, 999), st.tuples(st.integers(5, 12), st.integers(4, 12))


def lazily(values, chunks, is_sparse):
    lazy = da.from_array(values, chunks)
    return lazy.map_blocks(sparse.csr_array) if is_sparse else lazy


def computed(matrix):
    blocks = [[chunk.compute() for chunk in line] for line in matrix.data.to_delayed()]
    return np.block([[sparse.coo_array(chunk).toarray() for chunk in line] for line in blocks])


@settings(max_examples=20)
@given(seeds, chunks, st.booleans())
def test_reordering_and_cutting_match_numpy(seed, chunks, is_sparse):
    rng = np.random.default_rng(seed)
    X, labels = rng.normal(size=(7, 11)), rng.integers(0, 3, 11)
    lazy, order = lazily(X, chunks, is_sparse), np.argsort(labels, kind="stable")
    ordered, parts = reorder(lazy, labels), submatrices(lazy, labels)
    assert_array_equal(computed(ordered), X[:, order])
    assert ordered.feature_names.tolist() == [f"x{j}" for j in order]
    assert list(parts) == sorted(set(labels))
    assert_array_equal(computed(parts[labels[0]]), X[:, labels == labels[0]])


def test_nothing_is_read_until_it_is_needed():
    X, truth = planted(100, (4, 3), loading=0.85)
    reads = []

    def read(chunk):
        reads.append(chunk.shape)
        return chunk

    lazy = da.from_array(X[:, ::-1], (50, 3)).map_blocks(read, meta=X[:0, :0])
    ordered, parts = reorder(lazy, truth[::-1]), dict(submatrices(lazy, truth[::-1]))
    assert not reads
    assert bdsvd(parts[1]).n_blocks == 1
    assert set(reads) == {(50, 3)}
    assert_array_equal(bdsvd(ordered).labels, truth)


def test_blocks_for_another_order_of_the_variables_are_refused():
    frame = pd.DataFrame(planted(100, (2, 2))[0], columns=list("abcd"))
    result = bdsvd(frame)
    for blocks in (result, pd.Series(result.labels, frame.columns)):
        assert submatrices(frame, blocks)[1].feature_names.tolist() == ["c", "d"]
        with pytest.raises(ValueError, match="'c', 'b' in other places"):
            reorder(frame[list("acbd")], blocks)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([0, 1], "has 3 variables"),
        (None, "one label for each variable"),
        ([[0], [1, 2], []], "one label for each variable"),
        ([0, 0, -1], "negative label"),
        ([0, np.nan, 1], "missing"),
    ],
)
def test_bad_blocks(blocks, message):
    with pytest.raises(ValueError, match=message):
        reorder(np.ones((4, 3)), blocks)


@settings(max_examples=20)
@given(seeds, chunks, st.booleans())
def test_blocks_are_the_components_of_the_large_entries(seed, chunks, is_sparse):
    values = np.random.default_rng(seed).normal(size=(20, 20))
    large = np.abs(values) > 2
    labels = blocks_from_covariance(lazily(values, chunks, is_sparse), threshold=2)
    assert ari(labels, connected_components(large, directed=False)[1]) == 1
    labels = blocks_from_loadings(lazily(values[:, :15], chunks, is_sparse), threshold=2)
    assert ari(labels, connected_components(large[:, :15] @ large[:, :15].T)[1]) == 1


def test_a_worked_case_of_loadings():
    loadings = [[0, 0, 1], [1, 0, 0], [-1, 0.1, 0], [0, 1, 0], [0, 0, 0]]
    assert blocks_from_loadings(loadings).tolist() == [1, 0, 0, 0, 2]
    assert blocks_from_loadings(loadings, threshold=0.1).tolist() == [1, 0, 0, 2, 3]


@pytest.mark.parametrize(
    ("matrix", "threshold", "message"),
    [(np.ones((3, 2)), 0, "square"), (np.eye(2), -1, "0 or more"), ([[np.nan]], 0, "missing")],
)
def test_bad_matrices(matrix, threshold, message):
    with pytest.raises(ValueError, match=message):
        blocks_from_covariance(matrix, threshold=threshold)
