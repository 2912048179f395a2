import logging
import os
import threading
from pathlib import Path

import numpy as np
import pytest

from bdsvd_dask import BdsvdError, InputError, bdsvd, read
from bdsvd_dask.base.errors import CheckpointError, ReadError
from bdsvd_dask.cli import main
from bdsvd_dask.io.storage.location import Location
from tests.support import to_zarr

KEY, SECRET = "DUMMYKEYID", "dummy/s3cret"


class Bucket:
    """moto's S3 server on loopback, behind a gate that logs requests and can refuse them."""

    def __init__(self):
        import boto3
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        self.requests, self.refuses = [], lambda method, path, query: False
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.server = make_server("127.0.0.1", 0, self._gate, threaded=True)
        threading.Thread(target=self.server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{self.server.port}"
        self.options = {"endpoint_url": url, "key": KEY, "secret": SECRET}
        self.client = boto3.client(
            "s3", "us-east-1", endpoint_url=url, aws_access_key_id=KEY, aws_secret_access_key=SECRET
        )
        self.client.create_bucket(Bucket="cohort")

    def upload(self, path, name):
        for file in [Path(path), *Path(path).rglob("*")]:
            if file.is_file():
                key = (name / file.relative_to(path)).as_posix()
                self.client.put_object(Bucket="cohort", Key=key, Body=file.read_bytes())
        self.requests.clear()
        return f"s3://cohort/{name}"

    def _gate(self, request, respond):
        asked = request["REQUEST_METHOD"], request["PATH_INFO"], request["QUERY_STRING"]
        self.requests.append(asked)
        if not self.refuses(*asked):
            return self._moto(request, respond)
        respond("403 Forbidden", [])
        return [f"<Error><Code>AccessDenied</Code><Message>Not {KEY}</Message></Error>".encode()]


@pytest.fixture(scope="module")
def _bucket():
    pytest.importorskip("s3fs")
    pytest.importorskip("moto.server")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        bucket = Bucket()
        yield bucket
        bucket.server.shutdown()


@pytest.fixture
def bucket(_bucket):
    _bucket.refuses = lambda *_: False
    return _bucket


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
    assert np.array_equal(read(url, storage_options=bucket.options).data.compute(), X)


def test_workers_read_with_the_storage_options(bucket, url, labels, tmp_path, launch):
    from bdsvd_dask import load

    options = [f"--storage-option={name}={value}" for name, value in bucket.options.items()]
    program = launch(url, *options, "--workers", 1, "-o", tmp_path / "out")
    output, errors = program.communicate(timeout=120)
    assert (program.returncode, errors) == (0, "")
    assert load(tmp_path / "out").labels.tolist() == labels
    assert KEY not in output
    assert SECRET not in output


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
