"""Raw counts with a row sample, from S3 and on a cluster, through a death and an interruption."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bdsvd_dask import analysis, bdsvd, read
from bdsvd_dask.base.errors import ReadError
from tests.support import bulk_counts, to_zarr

CHUNKS = 8
OPTIONS = {"counts": True, "memory_limit": "30MB", "strategy": "matvec"}


@pytest.fixture(scope="module")
def counts():
    return bulk_counts(34_000, 100)


@pytest.fixture(scope="module")
def expected(counts):
    result = bdsvd(counts, counts=True)
    assert (result.n_searched, result.n_modules) == (16_900, 2)
    return result


@pytest.fixture(scope="module")
def url(_bucket, counts, tmp_path_factory):
    path = to_zarr(
        tmp_path_factory.mktemp("counts") / "x.zarr", counts, (8500, 50), compressors=None
    )
    return _bucket.upload(path, Path("counts.zarr"))


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame(), atol=1e-4)


def test_a_killed_worker_changes_nothing(bucket, url, counts, expected, deaths):
    matrix, dead = read(url, storage_options=bucket.options), deaths("residual-sums")
    result = bdsvd(matrix, **OPTIONS)
    assert dead() == 1
    assert result.passes <= 4
    assert_same(result, expected)
    bucket.requests.clear()
    scores = analysis.module_scores(result, matrix)
    assert sum("/c/" in path for _, path, _ in bucket.requests) == CHUNKS
    np.testing.assert_allclose(scores, analysis.module_scores(expected, counts), atol=1e-3)


@pytest.mark.usefixtures("client")
def test_a_run_that_loses_its_storage_resumes_after_the_preparation(
    bucket, url, expected, tmp_path
):
    def run():
        matrix = read(url, storage_options=bucket.options)
        return bdsvd(matrix, checkpoint=tmp_path / "saved", **OPTIONS)

    bucket.refuses = lambda *_: any(tmp_path.glob("saved/residuals-*"))
    with pytest.raises(ReadError):
        run()
    bucket.refuses = lambda *_: False
    result = run()
    assert result.passes == expected.passes - 2
    assert_same(result, expected)


def test_a_sample_in_a_checkpoint_stays_as_it_was_read(counts, expected, tmp_path):
    store = to_zarr(tmp_path / "x.zarr", counts, (1000, 100), compressors=None)
    options = OPTIONS | {"memory_limit": "8MB", "checkpoint": tmp_path / "saved"}
    runs = [bdsvd(store, **options) for _ in range(2)]
    assert list(tmp_path.glob("saved/sample-*/rows.bin"))
    assert runs[1].passes == 0
    for result in runs:
        assert_same(result, expected)
