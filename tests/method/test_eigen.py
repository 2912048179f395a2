import dask.array as da
import numpy as np
import pytest

from bdsvd_dask.engine.operators.resident import ColumnOperator, GramOperator
from bdsvd_dask.method.eigen import (
    eigenpairs,
    full_precision,
    leading_eigenpairs,
    random_start,
)
from bdsvd_dask.method.panels import Room
from bdsvd_dask.method.products import run
from bdsvd_dask.storage.scratch import Scratch
from tests.support import planted


def leading(X, wanted):
    operator = ColumnOperator(X.T.copy(), len(X), (X**2).sum(axis=0), 0)
    start = random_start(X.shape[1], 8, 0, X.dtype)
    return run(operator, eigenpairs(start, wanted=wanted, tolerance=full_precision(X.dtype)))


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.parametrize("shape", [(200, 150), (5, 150), (200, 3), (200, 11)])
def test_noise_whose_eigenvalues_nearly_tie(shape, dtype, error):
    X = np.random.default_rng(0).normal(size=shape).astype(dtype)
    values, vectors = leading(X, 2)
    _, singular, expected = np.linalg.svd(X.astype(float))
    np.testing.assert_allclose(values[:2], singular[:2] ** 2, rtol=error)
    for vector, truth in zip(vectors[:2], expected, strict=False):
        np.testing.assert_allclose(vector * np.sign(vector @ truth), truth, atol=error)


def test_agrees_with_dask_s_randomized_svd():
    X, _ = planted(300, (40, 25, 15))
    singular = da.linalg.svd_compressed(da.from_array(X, (100, 80)), 3, n_power_iter=6, seed=0)[1]
    np.testing.assert_allclose(leading(X, 3).values[:3], singular.compute() ** 2, rtol=1e-6)


def test_little_room_changes_only_the_rounding_and_leaves_no_files(tmp_path):
    X = planted(1100, (500, 400, 200), loading=0.2)[0]
    operator, scratch = ColumnOperator(X.T.copy(), len(X), (X**2).sum(axis=0), 0), Scratch(tmp_path)
    ample = leading_eigenpairs(operator, 60, steps=5)
    tight = leading_eigenpairs(operator, 60, steps=5, room=Room(0, scratch.shelve))
    np.testing.assert_allclose(tight.vectors, ample.vectors, atol=1e-8)
    assert [file.suffix for file in tmp_path.glob("*/*")] == [""]  # the folder's lock


@pytest.mark.parametrize(("steps", "converges"), [(2, False), (30, True)])
def test_the_solver_says_whether_it_converged(steps, converges):
    X = planted(1100, (500, 400, 200), loading=0.2, dtype=np.float32)[0]
    operator = ColumnOperator(X.T.copy(), len(X), (X**2).sum(axis=0), 0)
    values, vectors, converged = leading_eigenpairs(operator, 3, steps=steps)
    error = np.linalg.norm(operator.multiply(vectors) - values[:, None] * vectors)
    assert converged == converges == (error < 1e-3 * values[2])


def test_rough_vectors_reach_weak_components_beside_a_very_strong_one():
    rng = np.random.default_rng(0)
    values = np.r_[3000, np.linspace(0.9, 0.8, 10), rng.uniform(0.2, 0.5, 1189)]
    axes = np.linalg.qr(rng.normal(size=(1200, 1200)))[0]
    C = (axes * values @ axes.T).astype(np.float32)
    found = leading_eigenpairs(GramOperator(C, 5000, np.diag(C), 0), 20, steps=5, rough=True)
    assert np.linalg.norm(found.vectors @ axes[:, 1:11], axis=0).min() > 0.95
