"""With a row sample, preparation takes two passes and gives what all rows would."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bdsvd_dask.chunked.lazy import from_bands
from bdsvd_dask.engine.execution.runtime import running
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.steps.transforms import transformed
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job
from bdsvd_dask.pipeline.prepare import prepare
from tests.support import bulk_counts

N, P = 34_000, 40


@pytest.fixture(scope="module")
def cohort():
    """Counts with an empty sample in the row sample and one outside it, and a rare gene."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"age": rng.normal(50, 9, N), "site": rng.integers(30, size=N)})
    effects = rng.normal(0, 0.2, (30, P))[table["site"]] + np.outer(table["age"] / 90, np.ones(P))
    X = bulk_counts(N, P, effects=effects)
    X[1000:1004], X[:, -1] = 0, np.arange(N) < 3
    return X, table.astype({"site": "category"})


def prepared_values(X, covariates=None, limit=None, **options):
    """Return what is prepared, its values in all rows and in the sample, and the passes."""
    with running() as runtime:
        job = make_job(X, Options(**options), runtime.workers, covariates, "matvec", limit)
        prepared = prepare(job, runtime)
        passes, data = runtime.passes, prepared.rows.data
        stream = data.stream(data.all_rows(), np.arange(data.shape[1]))
        Z = np.vstack([slab for _, slab in stream]).astype(float)
        return prepared, Z, prepared.operator.to_dense(), passes


@pytest.mark.parametrize("limit", [None, "3MB"], ids=["sample in memory", "sample on disk"])
@pytest.mark.parametrize("adjusted", [False, True])
def test_counts_take_two_passes_and_are_fitted_on_all_rows(cohort, limit, adjusted):
    X, table = cohort[0], cohort[1] if adjusted else None
    found, Z, sampled, passes = prepared_values(
        da.from_array(X, (1000, 20)), table, limit, counts=True
    )
    assert passes == 2
    assert 16_890 < found.operator.n_samples <= 16_900
    assert found.preprocessing._counts.empty_samples.tolist() == [1000, 1001, 1002, 1003]
    assert found.notes[-1] == "rare"
    assert_allclose((Z**2).sum(axis=0), 1, atol=1e-4)
    assert_allclose(found.rows.fourths, (Z**4).sum(axis=0), rtol=0.05)
    assert_allclose(sampled, Z.T @ Z, atol=0.05)
    regressors = found.rows.data.standardizer.basis
    centred = regressors.times(np.eye(regressors.width)) - regressors.means()
    assert np.abs(centred.T @ Z).max() < 1e-4 * np.linalg.norm(centred, axis=0).max()

    exact, Y, *_ = prepared_values(X, table, counts=True, resolution="broad")
    assert exact.operator is exact.rows.operator
    assert_allclose(Z.T @ Z, Y.T @ Y, atol=0.02)


def test_a_task_that_cannot_hold_whole_rows_costs_one_pass_more(cohort):
    X = cohort[0]
    _, Z, _, passes = prepared_values(da.from_array(X, (8500, 5)), limit="1MB", counts=True)
    assert passes == 3
    assert_allclose(Z, prepared_values(X, counts=True)[1], atol=1e-5)


def test_counts_too_few_for_a_sample_are_read_once(cohort):
    X = cohort[0][:8000]
    _, Z, _, passes = prepared_values(da.from_array(X, (500, 20)), limit="1MB", counts=True)
    assert passes == 1
    assert_allclose(Z, prepared_values(X, counts=True)[1], atol=1e-9)


def test_skewed_values_with_covariates_take_two_passes(cohort):
    X, table = np.random.default_rng(0).lognormal(size=(N, P)), cohort[1]
    found, Z, _, passes = prepared_values(da.from_array(X, (1000, 20)), table)
    assert (passes, found.operator.n_samples) == (2, 16_900)
    design = pd.get_dummies(table).to_numpy(float)
    residuals = X - design @ np.linalg.lstsq(design, X)[0]
    assert_allclose(Z, residuals / np.linalg.norm(residuals, axis=0), atol=1e-10)


def test_a_strong_batch_that_the_sample_misses_is_measured_again():
    X, batch = np.random.default_rng(0).normal(size=(N, 5)), np.zeros(N, int)
    batch[[10, 11]] = 1, 2  # the sample has one of any two neighbours at most
    X[[10, 11]] += 1e4
    found, Z, _, passes = prepared_values(X, pd.Series(batch, name="batch", dtype="category"))
    assert passes == 3
    assert_allclose(found.rows.fourths, (Z**4).sum(axis=0))


def test_the_totals_of_log_cpm_count_as_a_pass(cohort):
    matrix = transformed(as_matrix(da.from_array(cohort[0], (1000, 20))), "log-cpm")
    assert prepared_values(matrix)[3] == 2


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_sparse_counts_use_all_rows_however_they_are_stored(form):
    X = np.random.default_rng(0).poisson(0.1, (N, P))
    found, *_ = prepared_values(form(X), counts=True)
    assert found.operator is found.rows.operator


@pytest.mark.parametrize(("value", "kind"), [(-1, "negative"), (np.nan, "missing")])
def test_a_late_value_that_is_no_count_is_named(cohort, value, kind):
    X = cohort[0].astype(np.float32)
    X[N - 2, 33] = value
    with pytest.raises(ValueError, match=f"{kind} .* variable 'x33' in the sample '33998'"):
        prepared_values(da.from_array(X, (1000, 20)), counts=True)
    if value < 0:
        with pytest.raises(ValueError, match="variable 'x33' in the sample '33998'"):
            prepared_values(transformed(as_matrix(da.from_array(X, (1000, 20))), "log-cpm"))


def planned(X, limit, covariates=None):
    with dask.config.set(num_workers=2), running() as runtime:
        return make_job(X, Options(counts=True), runtime.workers, covariates, "auto", limit).plan


@pytest.mark.parametrize("n", [20_000, 100_000, 1_000_000])
def test_a_biobank_is_planned_to_read_storage_once_in_each_pass(monkeypatch, n):
    monkeypatch.setattr("bdsvd_dask.pipeline.job.free_scratch_bytes", lambda: 1 << 40)
    plan = planned(da.zeros((n, 20_231), dtype=np.int32, chunks=(2000, 2500)), "2GB")
    assert (plan.on_disk, plan.product_passes) == (True, 1)
    assert plan.peak_bytes < 2e9


def test_500_donors_need_no_column_each():
    band = sparse.random_array((2000, 2000), density=0.01, format="csr", dtype="f4", random_state=0)
    X = from_bands([lambda: band] * 50, [2000] * 50, 2000, band[:0, :0])
    donors = pd.DataFrame({"donor": pd.Categorical(np.arange(100_000) % 500)})
    assert planned(X, "300MB", donors).peak_bytes < 100_000 * 500 * 8
