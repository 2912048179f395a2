import numpy as np
import pytest
from scipy.linalg import block_diag

from bdsvd_dask.engine.operators.resident import ColumnOperator


def operator_of(columns):
    return ColumnOperator(columns, columns.shape[1], (columns**2).sum(axis=1), 0)


def two_orthogonal_blocks(rng):
    """Whichever block loses a column hands the first eigenvector to the other."""
    return block_diag(*(rng.normal(size=(100, 15)) + 1 for _ in range(2)))


@pytest.mark.parametrize("make", [lambda rng: rng.normal(size=(200, 30)), two_orthogonal_blocks])
def test_the_first_eigenpair_is_followed_as_columns_leave(make):
    columns = make(np.random.default_rng(0))
    operator = operator_of(columns)
    while len(columns) > 40:
        value, vector = operator.direct_eigenpair()
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        assert value == pytest.approx(singular[0] ** 2, rel=1e-10)
        assert abs(vector @ left[:, 0]) == pytest.approx(1, abs=1e-9)
        rest = np.delete(np.arange(len(columns)), np.abs(vector).argmax())
        operator, columns = operator.subset(rest), columns[rest]


def test_an_eigenvector_outside_the_kept_span_is_not_missed():
    strengths = np.linspace(2, 1, 30)
    columns = np.vstack([np.diag(strengths), np.zeros((200, 30))])
    operator = operator_of(columns)
    for strength in strengths:
        assert operator.direct_eigenpair()[0] == pytest.approx(strength**2)
        operator = operator.subset(np.arange(1, len(operator.diagonal)))


@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("kept", [900, 850])
@pytest.mark.parametrize(("batch", "nonzero"), [(1, 1), (4, 5), (10, 3), (10, 400)])
def test_sparse_and_dense_vectors_get_the_same_product(gram, kept, batch, nonzero):
    rng = np.random.default_rng(0)
    columns, places = rng.normal(size=(900, 200)), np.sort(rng.permutation(900)[:kept])
    operator = operator_of(columns).to_gram() if gram else operator_of(columns)
    vectors = rng.normal(size=(batch, kept)) * (rng.random((batch, kept)).argsort() < nonzero)
    expected = vectors @ columns[places] @ columns[places].T
    np.testing.assert_allclose(operator.subset(places).multiply(vectors), expected, atol=1e-9)
