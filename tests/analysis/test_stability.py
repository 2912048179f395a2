import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import jaccard_score

from bdsvd_dask import InputError, bdsvd
from bdsvd_dask.analysis import stability
from bdsvd_dask.analysis.cohorts.resampling import compare_modules
from bdsvd_dask.method.groups import by_size
from tests.support import planted


@pytest.fixture(scope="module")
def study():
    """A strong module, a pair that only just passes, noise, and batches to regress out."""
    X, _ = planted(120, (10,), alone=12, loading=0.85)
    a, b = np.linalg.qr(X[:, 10:12] - X[:, 10:12].mean(axis=0))[0].T
    X[:, 10], X[:, 11] = a, 0.49 * a + np.sqrt(1 - 0.49**2) * b
    batch = pd.DataFrame({"batch": ["a", "b"] * 60})
    X[::2] += 3
    return bdsvd(X, covariates=batch), X, batch


def test_a_number_of_modules_gives_way_to_the_blocks_of_a_subsample():
    X, _ = planted(200, (8, 8), loading=0.9)
    X[:, :8] += 0.35 * X[:, 8:].mean(axis=1, keepdims=True)  # a link that 40 samples cannot show
    whole = bdsvd(X).recut(n_modules=1)
    found = stability(whole, X, n_resamples=2, fraction=0.2)
    assert found.modules.min_jaccard.tolist() == [0.5]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(-1, 3)), min_size=2, max_size=20))
def test_each_module_is_compared_with_its_most_similar_one(pairs):
    fitted, refitted = (by_size(labels) for labels in np.array(pairs).T)
    similarity, stayed = compare_modules(fitted, refitted)
    expected = (fitted == -1) & (refitted == -1)
    for module in range(fitted.max() + 1):
        scores = [jaccard_score(fitted == module, refitted == k) for k in range(refitted.max() + 1)]
        assert_allclose(similarity[module], max(scores, default=0))
        if any(scores):
            expected |= (fitted == module) & (refitted == np.argmax(scores))
    assert list(stayed) == list(expected)


def test_a_marginal_module_is_less_stable_than_a_strong_one(study):
    result, X, batch = study
    found = stability(result, X, covariates=batch, n_resamples=12)
    assert list(found.modules["size"]) == [10, 2]
    assert found.modules["min_jaccard"][0] > 0.9
    assert 0 < found.modules["recovered"][1] < 1
    assert (found.variables["stability"][:10] == 1).all()
    assert (found.variables["stability"][12:] > 0.9).all()


def test_tasks_and_turns_give_the_same_answer(study):
    result, X, batch = study
    options = {"covariates": batch, "n_resamples": 3}
    in_turns = stability(result, da.from_array(X, (60, 22)), memory_limit="100kB", **options)
    pd.testing.assert_frame_equal(in_turns.variables, stability(result, X, **options).variables)


def test_a_recut_result_is_compared_with_refits_cut_alike():
    X, _ = planted(200, (8, 8, 8, 8), loading=0.8)
    X += np.random.default_rng(0).normal(size=(200, 2)).repeat(16, axis=1) * 0.6
    result = bdsvd(X)
    assert result.n_modules == 4
    found = stability(result.recut(n_modules=2), X, n_resamples=2).modules
    assert found[["size", "min_jaccard"]].to_numpy().tolist() == [[16, 1], [16, 1]]


def test_bad_requests_are_refused(study):
    result, X, batch = study
    with pytest.raises(InputError, match="between 0 and 1"):
        stability(result, X, covariates=batch, fraction=1)
    with pytest.raises(InputError, match="leaves 1 of 120"):
        stability(result, X, covariates=batch, fraction=0.01)
    with pytest.raises(InputError, match="Pass covariates"):
        stability(result, X)
