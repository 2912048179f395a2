import logging
from pathlib import Path

import numpy as np
import pytest

from bdsvd_dask import BdsvdError, InputError, bdsvd, read
from bdsvd_dask.base.errors import CheckpointError, ReadError
from bdsvd_dask.cli import main
from bdsvd_dask.storage.location import Location
from tests.resilience.bucket import KEY, SECRET
from tests.support import to_zarr


@pytest.fixture
def url(bucket, store, tmp_path):
    return bucket.upload(store, Path(tmp_path.name, "x.zarr"))


def test_each_chunk_is_one_request_and_nothing_is_written(bucket, url, labels):
    assert bdsvd(read(url, storage_options=bucket.options)).labels.tolist() == labels
    assert {method for method, _, _ in bucket.requests} <= {"GET", "HEAD"}
    assert sum("/c/" in path for _, path, _ in bucket.requests) == 8


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"shards": (300, 64)}])
def test_other_layouts_read_the_same(X, bucket, tmp_path, layout):
    url = bucket.upload(to_zarr(tmp_path / "y", X, (150, 32), **layout), Path(tmp_path.name, "y"))
    assert np.array_equal(read(url, storage_options=bucket.options).data.compute(), X)


def test_a_single_file_is_read(X, bucket, tmp_path):
    np.save(tmp_path / "x.npy", X)
    url = bucket.upload(tmp_path / "x.npy", Path(tmp_path.name, "x.npy"))
    data = read(url, storage_options=bucket.options).data
    bucket.requests.clear()
    assert np.array_equal(data.compute(), X)
    assert len(bucket.requests) == data.npartitions


def test_a_checkpoint_knows_the_objects_by_their_listing(bucket, url, tmp_path):
    def run():
        return bdsvd(read(url, storage_options=bucket.options), checkpoint=tmp_path / "saved")

    assert (run().passes, run().passes) == (1, 0)
    chunk = f"{url.removeprefix('s3://cohort/')}/c/0/"
    bucket.client.copy_object(Bucket="cohort", Key=f"{chunk}0", CopySource=f"cohort/{chunk}1")
    with pytest.raises(CheckpointError, match="other data"):
        run()


def test_a_broken_upload_is_noticed(bucket, url):
    matrix = read(url, storage_options=bucket.options)
    bucket.client.delete_object(Bucket="cohort", Key=f"{url.removeprefix('s3://cohort/')}/c/1/0")
    with pytest.raises(ReadError, match="c/1/0"):
        bdsvd(matrix)
    (warning,) = read(url, storage_options=bucket.options).warnings
    assert "lacks 1 of its 8 chunks" in warning
    with pytest.raises(InputError, match="c/1/0"):
        read(url, storage_options=bucket.options, absent_chunks="refuse")


def test_a_bucket_that_may_not_be_listed_is_readable(X, bucket, url):
    bucket.refuses = lambda method, path, query: "list-type" in query
    assert np.array_equal(read(url, storage_options=bucket.options).data.compute(), X)
    assert Location(url, bucket.options).stamp() is None


@pytest.mark.parametrize("refused", ["/", "/c/"])
def test_a_refusal_is_explained_without_the_keys(bucket, url, tmp_path, capsys, caplog, refused):
    caplog.set_level(logging.DEBUG, "bdsvd_dask")
    bucket.refuses = lambda method, path, query: refused in path
    options = [f"--storage-option={name}={value}" for name, value in bucket.options.items()]
    assert main(["detect", url, *options, "-o", str(tmp_path / "out")]) == 2
    printed = "".join(capsys.readouterr()) + caplog.text
    assert "was refused" in printed
    assert KEY not in printed
    assert SECRET not in printed


def test_a_wrong_bucket_or_option_is_a_clear_error(bucket, url):
    assert not Location("s3://no-such-bucket/x.zarr", bucket.options).exists()
    with pytest.raises(BdsvdError, match="Check the storage options") as caught:
        read(url, storage_options=bucket.options | {"secrit": SECRET})
    assert SECRET not in str(caught.value)
