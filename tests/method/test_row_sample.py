"""Searching a sample of the rows gives what searching all of them gives."""

import dask.array as da
import numpy as np
import pytest

from bdsvd_dask import bdsvd
from bdsvd_dask.base.protocols import no_progress
from bdsvd_dask.engine.operators.resident import GramOperator
from bdsvd_dask.method.fitting.decomposition import decompose, refined
from bdsvd_dask.method.fitting.settings import TreeSettings
from bdsvd_dask.method.panels import AMPLE
from bdsvd_dask.method.verified import pairs
from bdsvd_dask.pipeline.methods import verified
from benchmarks.real import resampled
from tests.support import example, planted

N = 60_000


def sorted_by_batch():
    X, _ = planted(N, (10, 8), alone=22, dtype=np.float32)
    X[-N // 20 :, 20:24] += 3  # only the last batch ties these together
    return X, [20, 21, 22, 23]


def rare_pair():
    X, _ = planted(N, (10, 8), alone=22, dtype=np.float32)
    rng = np.random.default_rng(1)
    X[:, 30:34] = 0
    X[rng.choice(N, N // 1000, replace=False), 30:32] = rng.lognormal(size=(N // 1000, 2))
    X[:, 32:34] = rng.random((N, 2)) < 0.001
    return X, [30, 31]


def barely_linked():
    X, _ = planted(N, (10, 8), alone=22, dtype=np.float32)
    X[:, 20] += 0.115 * X[:, 21]
    X[:, 22] += 0.085 * X[:, 23]
    return X, [20, 21]


@pytest.mark.parametrize("how", [{}, {"strategy": "matvec", "memory_limit": "2MB"}])
@pytest.mark.parametrize("make", [sorted_by_batch, rare_pair, barely_linked])
def test_the_sample_loses_nothing(monkeypatch, make, how):
    X, hidden = make()
    sampled = bdsvd(da.from_array(X, (3000, 40)), **how)
    assert not sampled.strongest_between.exact
    assert np.flatnonzero(sampled.labels == 2).tolist() == hidden
    monkeypatch.setattr(verified, "sample_size", lambda n, tolerance: n)
    whole = bdsvd(X)
    assert whole.strongest_between.exact
    np.testing.assert_array_equal(sampled.labels, whole.labels)
    np.testing.assert_array_equal(sampled.modules, whole.modules)
    np.testing.assert_allclose(sampled.membership, whole.membership, atol=2e-3)


def test_tall_data_takes_two_passes():
    X, _ = planted(N, (10, 8), alone=22, dtype=np.float32)
    assert bdsvd(X).passes == 2


def test_mostly_sparse_data_is_searched_on_all_rows():
    rng = np.random.default_rng(0)
    X = (rng.random((N, 20)) < 0.002).astype(np.int8)
    X[:, 1] |= X[:, 0]
    result = bdsvd(X)
    assert result.strongest_between.exact
    assert np.flatnonzero(result.labels == 0).tolist() == [0, 1]


@pytest.mark.parametrize(
    "options",
    [{"correlation": "spearman"}, {"missing": "drop-samples"}, {"remove_components": 1}],
)
def test_preprocessing_reaches_the_sample(options):
    X, truth = planted(N, (10, 8), alone=42, dtype=np.float32)
    X[:, 1:18:2] *= -1
    if "remove_components" in options:
        X += 2 * np.random.default_rng(1).normal(size=(N, 1)).astype(np.float32)
    X[::50, 3] = np.nan
    X[:, 59] = 1
    np.testing.assert_array_equal(bdsvd(X, **{"missing": "mean"} | options).labels, truth)


def test_dropping_samples_can_leave_too_few_to_sample():
    X, truth = planted(N, (10, 8), alone=4, dtype=np.float32)
    X[5000:, 0], X[:, 21] = np.nan, 1
    result = bdsvd(X, missing="drop-samples")
    assert result.n_samples == result.n_searched == 5000
    np.testing.assert_array_equal(result.labels, truth)


@pytest.mark.parametrize("check_pairs", [True, False])
def test_heavy_tailed_columns_form_their_own_modules(check_pairs):
    X, truth = planted(N, (12, 10), alone=78, loading=0.35, dtype=np.float32)
    X[:, :22] = np.exp(X[:, :22])  # their pairs now correlate below the tolerance
    result = bdsvd(X, check_pairs=check_pairs)
    assert result.n_searched < N
    np.testing.assert_array_equal(result.labels, truth)


def test_more_borderline_pairs_than_one_pass_tests_are_reported(monkeypatch):
    X, _ = planted(N, (10, 8), alone=22, dtype=np.float32)
    X[:, 20:30:2] += 0.075 * X[:, 21:30:2]
    X[:, 30] += 0.2 * X[:, 31]
    expected = bdsvd(X)
    assert not expected.warnings
    monkeypatch.setattr(pairs, "_SHORTLIST", 3)
    result = bdsvd(X)
    assert result.passes == 2
    assert "only their strongest pairs" in result.warnings[0]
    np.testing.assert_array_equal(result.labels, expected.labels)


@pytest.fixture(scope="module")
def real_correlations():
    return np.vstack(list(resampled(example("ecoli")[:, :300], 34_000)))


def test_real_modules_of_few_variables_depend_on_neither_sample_nor_memory(
    monkeypatch, real_correlations
):
    X = da.from_array(real_correlations, (2000, 150))
    runs = [bdsvd(X), bdsvd(X, random_state=1, memory_limit="20MB")]
    assert [run.n_searched for run in runs] == [len(X)] * 2
    assert runs[0].passes == 3
    monkeypatch.setattr(verified, "sample_size", lambda n, tolerance: n)
    tall = TreeSettings(half_weight=TreeSettings.tall_half_weight)
    monkeypatch.setattr(verified, "SETTINGS", tall)
    expected = bdsvd(real_correlations)
    assert expected.n_modules > 40
    for run in runs:
        np.testing.assert_array_equal(run.modules, expected.modules)


def test_the_vectors_of_a_sample_are_refined_on_all_rows(real_correlations):
    Z = real_correlations - real_correlations.mean(axis=0)
    Z /= np.linalg.norm(Z, axis=0)
    whole, sample = (
        GramOperator(rows.T @ rows * (len(Z) / len(rows)), len(rows), np.ones(300), 0)
        for rows in (Z, Z[::20])
    )
    rough = decompose(sample, np.full(300, 3 / 1700), TreeSettings(), 4, no_progress, AMPLE)
    exact = np.linalg.eigh(whole.array * rough.scale * rough.scale[:, None])[1][:, -30:]
    before, after = (
        30 - np.square(exact.T @ found.vectors).sum()
        for found in (rough, refined(rough, whole, AMPLE))
    )
    assert after < before / 5
