import os
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from bdsvd_dask import InputError, bdsvd, read
from bdsvd_dask.base.errors import MissingExtraError, ReadError
from bdsvd_dask.storage.inventory import check_chunks
from bdsvd_dask.storage.location import Location
from bdsvd_dask.storage.stores import open_store
from tests.support import to_zarr


@pytest.mark.parametrize(
    ("source", "shown"),
    [
        ("https://me:secret@host/a/x.zarr/", "https://host/a/x.zarr"),
        ("https://me:se/c@ret@host:8443/x.zarr", "https://host:8443/x.zarr"),
        ("https://token@host/x.zarr?sig=a@b", "https://host/x.zarr"),
        ("HTTP://host:8080/v@2/x.zarr?sig=secret", "http://host:8080/v@2/x.zarr"),
        ("http://[::1]:80/x.zarr", "http://[::1]:80/x.zarr"),
        ("s3://bucket/x.zarr", "s3://bucket/x.zarr"),
    ],
)
def test_only_the_address_is_shown(source, shown):
    location = pickle.loads(pickle.dumps(Location(source, {"key": "secret"})))
    assert (str(location), location.name) == (shown, "x.zarr")
    assert "secret" not in repr(vars(location))


def test_keys_in_a_bucket_address_are_refused_unseen():
    with pytest.raises(InputError, match=r"address s3://bucket/x came with a login.*KEY=VALUE"):
        Location("s3://key:se/cret@bucket/x")


def test_a_local_path_holds_in_another_directory(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    location = Location("x.zarr")
    monkeypatch.chdir(tmp_path.parent)
    assert location.is_dir()
    assert str(location.child("zarr.json")) == "x.zarr/zarr.json"


def test_the_stamp_changes_with_a_file_even_if_size_and_date_do_not(store):
    location, chunk = Location(store), Path(store, "c/0/0")
    before, status = location.stamp(), chunk.stat()
    assert location.stamp() == before
    while chunk.stat().st_ctime_ns == status.st_ctime_ns:  # the file system's clock is coarse
        chunk.write_bytes(bytes(status.st_size))
        os.utime(chunk, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert location.stamp() not in (before, None)


@pytest.mark.parametrize(
    ("scheme", "package"), [("s3", "s3fs"), ("gs", "gcsfs"), ("https", "aiohttp")]
)
def test_a_missing_package_names_its_extra(monkeypatch, scheme, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(MissingExtraError, match=rf"{package}.*\[cloud\]"):
        _ = Location(f"{scheme}://127.0.0.1/x.zarr", {"unused_so_far": 1}).fs


@pytest.mark.parametrize(
    ("layout", "file", "finding"),
    [
        ({}, "c/1/1", "1 of its 8 chunks"),
        ({"zarr_format": 2}, "1.1", "1 of its 8 chunks"),
        ({"chunk_key_encoding": {"name": "v2", "separator": "/"}}, "1/1", "1 of its 8 chunks"),
        ({"shards": (300, 32)}, "c/1/1", "1 of its 4 shards"),
    ],
)
@pytest.mark.parametrize("remote", [False, True])
def test_absent_chunks_are_reported_or_refused(X, tmp_path, web, remote, layout, file, finding):
    path = to_zarr(tmp_path / "x.zarr", X, (150, 32), **layout)
    location = Location(f"{web.url}/x.zarr" if remote else path)
    array = zarr.open_array(open_store(location), mode="r")
    assert check_chunks(array, location, "refuse") == ()
    Path(path, file).unlink()
    (warning,) = check_chunks(array, location, "report")
    assert f"{finding} ('{file}')" in warning
    assert 0 in array[:]
    with pytest.raises(InputError, match=finding):
        check_chunks(array, location, "refuse")


def test_the_result_repeats_the_warning(store):
    Path(store, "c/1/1").unlink()
    assert any("lacks 1 of its 8 chunks" in warning for warning in bdsvd(store).warnings)


@pytest.mark.parametrize("lost", ["c/3", ""])
def test_a_disk_that_goes_away_is_not_read_as_zeros(store, lost):
    matrix = read(store)
    shutil.rmtree(Path(store, lost))
    with pytest.raises(ReadError, match="was there at the start"):
        bdsvd(matrix)


@pytest.mark.parametrize("compressors", ["auto", None, zarr.codecs.BloscCodec()])
@pytest.mark.parametrize("share", [0, 0.99])
@pytest.mark.parametrize("remote", [False, True])
def test_a_cut_chunk_is_an_error(tmp_path, web, remote, compressors, share):
    # Blosc only copies what it cannot compress, and so misses the end of it.
    X = np.random.default_rng(0).integers(256, size=(600, 64), dtype=np.uint8)
    chunk = Path(to_zarr(tmp_path / "x.zarr", X, (150, 32), compressors=compressors), "c/2/1")
    os.truncate(chunk, int(chunk.stat().st_size * share))
    with pytest.raises(ReadError, match=r"c/2/1|\(2, 1\)"):
        bdsvd(f"{web.url}/x.zarr" if remote else tmp_path / "x.zarr")
