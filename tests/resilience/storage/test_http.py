import base64
import logging
import pickle
import traceback

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from bdsvd_dask import BdsvdError, InputError, bdsvd, read
from bdsvd_dask.base.errors import ReadError
from bdsvd_dask.cli import main
from bdsvd_dask.storage.inventory import check_chunks
from bdsvd_dask.storage.location import Location
from bdsvd_dask.storage.retries import ATTEMPTS
from bdsvd_dask.storage.stores import open_store
from tests.support import to_zarr

FAULTS = [500, 503, 429, 403, "drop", "cut"]
PASSWORD, SIGNATURE, TOKEN = "pass/w0rd", "s1gn%2Fature%3D", "t0ken-value"
BASIC = base64.b64encode(f"me:{PASSWORD}".encode()).decode()
SECRETS = ["w0rd", "s1gn", "t0ken", BASIC]
HEADERS = {"headers": {"X-Token": TOKEN}}


def signed(web, name="x.zarr"):
    return f"{web.url.replace('://', f'://me:{PASSWORD}@')}/{name}?v=2&sig={SIGNATURE}"


def leaks(text):
    return [secret for secret in SECRETS if secret in text]


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (300, 64)}])
def test_every_zarr_layout_reads_the_same(X, tmp_path, web, layout, ranges):
    to_zarr(tmp_path / "my data.zarr", X, (150, 32), **layout)
    web.serves_ranges = ranges
    matrix = read(f"{web.url}/my%20data.zarr/")
    assert np.array_equal(matrix.data.compute(), X)
    assert matrix.warnings == ()


@pytest.mark.parametrize("fault", FAULTS)
def test_passing_faults_of_any_request_change_nothing(X, store, web, fault):
    web.fault = lambda request: fault if request.repeat < 2 else None
    matrix = read(f"{web.url}/x.zarr")
    assert np.array_equal(matrix.data.compute(), X)
    assert matrix.warnings == ()


@pytest.mark.parametrize("compressors", ["auto", None, zarr.codecs.BloscCodec()])
def test_a_slow_and_flaky_server_gives_the_same_answer(X, labels, tmp_path, web, compressors):
    to_zarr(tmp_path / "x.zarr", X, (150, 32), compressors=compressors)
    faults = iter([*FAULTS, 404, "cut unannounced"] * 9)
    web.latency = 0.005
    web.fault = lambda request: (
        next(faults) if request.reads_chunk and request.repeat % 2 == 0 else None
    )
    result = bdsvd(f"{web.url}/x.zarr", memory_limit="300kB")
    assert result.labels.tolist() == labels
    assert np.allclose(result.preprocessing.mean, X.mean(axis=0))
    assert web.chunk_reads >= 16


@pytest.mark.parametrize("fault", [*FAULTS, 404, "cut unannounced"])
def test_a_chunk_that_keeps_failing_is_an_error_and_never_filled_in(store, web, fault):
    web.fault = lambda request: fault if request.reads_chunk and "c/2/1" in request.path else None
    with pytest.raises(ReadError, match=r"c/2/1|\(2, 1\)"):
        bdsvd(f"{web.url}/x.zarr")
    assert 3 <= web.seen["/x.zarr/c/2/1", None] <= 2 * ATTEMPTS  # aiohttp repeats a dropped one


@pytest.mark.parametrize("failing", ["zarr.json", "c/2/1"])
@pytest.mark.parametrize("fault", [500, 403, "drop"])
def test_a_failing_server_is_not_taken_for_missing_data(store, web, failing, fault):
    web.fault = lambda request: fault if request.path.endswith(failing) else None
    with pytest.raises(ReadError, match=r"could not be read|was refused"):
        read(f"{web.url}/x.zarr")


def test_one_stray_not_found_does_not_make_a_chunk_absent(X, store, web):
    web.fault = lambda request: 404 if "/c/" in request.path and not request.repeat else None
    matrix = read(f"{web.url}/x.zarr")
    assert matrix.warnings == ()
    assert np.array_equal(matrix.data.compute(), X)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_bucket_that_refuses_the_names_it_lacks_is_readable(X, tmp_path, web, zarr_format):
    to_zarr(tmp_path / "x.zarr", X, (150, 32), zarr_format=zarr_format)
    web.status_when_missing = 403
    assert np.array_equal(read(f"{web.url}/x.zarr").data.compute(), X)


def test_a_wrong_address_is_said_to_be_one(web):
    with pytest.raises(InputError, match=r"nothing\.zarr"):
        read(f"{web.url}/nothing.zarr")


def test_one_thread_keeps_several_reads_in_flight(labels, store, web):
    matrix, web.latency = read(f"{web.url}/x.zarr"), 0.1
    with dask.config.set(num_workers=1):
        assert bdsvd(matrix).labels.tolist() == labels
    assert web.most_reading >= 3
    assert web.chunk_reads == 8


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("fault", [None, 500, "drop", "cut"])
def test_a_file_is_seekable_whatever_the_server_does(tmp_path, web, fault, ranges):
    content = np.random.default_rng(0).bytes(2_500_000)
    (tmp_path / "file.bin").write_bytes(content)
    web.serves_ranges = ranges
    web.fault = lambda request: None if request.repeat else fault
    with Location(f"{web.url}/file.bin").open() as file:
        assert file.seek(-10, 2) == len(content) - 10
        assert file.read(99) == content[-10:]
        file.seek(5)
        assert file.read(7) + file.read() == content[5:]


def test_a_file_that_shrinks_is_an_error_and_not_an_early_end(tmp_path, web):
    (tmp_path / "file.bin").write_bytes(bytes(1000))
    with Location(f"{web.url}/file.bin").open() as file:
        (tmp_path / "file.bin").write_bytes(bytes(400))
        with pytest.raises(ReadError, match="400 of 1,000 bytes"):
            file.read()


def test_a_group_is_checked_without_a_listing(X, tmp_path, web):
    zarr.open_group(tmp_path / "g.zarr").create_array("a/X", data=X, chunks=(150, 32))
    (tmp_path / "g.zarr/a/X/c/3/0").unlink()
    location = Location(f"{web.url}/g.zarr")
    group = zarr.open_group(open_store(location), mode="r")
    (warning,) = check_chunks(group["a/X"], location, "report")
    assert "g.zarr/a/X lacks 1 of its 8 chunks ('c/3/0')" in warning
    assert location.stamp() is None
    with pytest.raises(ValueError, match="read-only"):
        group["a/X"][0, 0] = 1


def test_credentials_reach_the_server_and_nothing_else(store, web, tmp_path, capsys, caplog):
    caplog.set_level(logging.DEBUG)
    web.fault = lambda request: None if request.repeat else 500
    option = f'headers={{"X-Token": "{TOKEN}"}}'
    out = tmp_path / "out"
    arguments = [signed(web), "--storage-option", option, "-o", out, "--checkpoint", out / "saved"]
    assert main(["detect", *map(str, arguments)]) == 0
    sent = {(request.query, request.authorization) for request in web.requests}
    assert sent == {(f"v=2&sig={SIGNATURE}", f"Basic {BASIC}")}
    assert not leaks(caplog.text + "".join(capsys.readouterr()))
    for path in filter(lambda path: path.is_file(), out.rglob("*")):
        assert not leaks(path.read_bytes().decode("latin-1"))
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                assert not leaks("".join(str(array.tolist()) for array in arrays.values()))


def test_a_matrix_shows_no_credentials_even_when_pickled(store, web):
    import cloudpickle

    matrix = read(signed(web), storage_options=HEADERS)
    shown = [matrix, matrix.notes, matrix.data, dict(matrix.data.dask), cloudpickle.dumps(matrix)]
    assert not leaks(repr(shown))
    assert pickle.loads(pickle.dumps(Location(signed(web)))).is_dir()


@pytest.mark.parametrize("fault", [403, 404, 500, "drop"])
@pytest.mark.parametrize("when", ["opening", "reading"])
def test_errors_and_logs_show_no_credentials(store, web, caplog, when, fault):
    caplog.set_level(logging.DEBUG)
    web.fault = lambda request: fault if when == "opening" or request.reads_chunk else None
    with pytest.raises(BdsvdError, match=r"x\.zarr") as caught:
        bdsvd(read(signed(web), storage_options=HEADERS))
    text, error = caplog.text, caught.value
    while error is not None:  # also those that a traceback would leave out
        text += "".join(traceback.format_exception(error))
        error = error.__context__
    assert not leaks(text)


@pytest.mark.parametrize(
    "extra", [["https://me:w0rd@host/x?sig=s1gn"], ["--storage-option", "key=a", "secret=t0ken"]]
)
def test_a_mistyped_command_does_not_repeat_credentials(capsys, extra):
    with pytest.raises(SystemExit):
        main(["detect", "x.zarr", *extra])
    message = capsys.readouterr().err
    assert "unrecognized arguments" in message
    assert not leaks(message)


def save_as(path, frame):
    if path.suffix == ".npy":
        np.save(path, frame.to_numpy())
    elif path.suffix == ".csv":
        frame.to_csv(path)
    elif path.suffix == ".parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path)
    else:
        anndata = pytest.importorskip("anndata")
        cells = anndata.AnnData(frame)
        cells.X = sparse.csr_matrix(cells.X)
        (cells.write_h5ad if path.suffix == ".h5ad" else cells.write_zarr)(path)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["x.npy", "x.csv", "x.parquet", "x.h5ad", "x.zarr"])
def test_other_formats_are_retried_and_then_refused_alike(X, tmp_path, web, name):
    save_as(tmp_path / name, pd.DataFrame(X).rename(index="s{}".format, columns="v{}".format))
    web.fault = lambda request: None if request.repeat else "cut"
    assert np.allclose(sparse.csr_array(read(signed(web, name)).data.compute()).toarray(), X)
    web.fault = lambda request: None
    before = len(web.requests)
    read(signed(web, name)).data.compute()
    last_request = 2 * len(web.requests) - before
    web.fault = lambda request: 500 if len(web.requests) >= last_request else None
    with pytest.raises(ReadError, match="HTTP 500") as caught:
        read(signed(web, name)).data.compute()
    assert not leaks("".join(traceback.format_exception(caught.value)))


def test_one_stray_not_found_for_the_metadata_changes_nothing(X, store, web):
    web.fault = lambda request: 404 if not (request.span or request.repeat) else None
    assert np.array_equal(read(f"{web.url}/x.zarr").data.compute(), X)


def test_a_shard_cut_short_on_its_way_is_read_again(X, tmp_path, web):
    shards = {"shape": (300, 64), "index_location": "start"}
    to_zarr(tmp_path / "x.zarr", X, (150, 32), shards=shards, compressors=zarr.codecs.BloscCodec())
    matrix = read(f"{web.url}/x.zarr")
    web.fault = lambda request: None if request.repeat else "cut unannounced"
    assert np.array_equal(matrix.data.compute(), X)


def test_a_secret_set_loose_by_a_space_is_not_echoed(capsys):
    with pytest.raises(SystemExit):
        main(["info", "x.zarr", "--storage-option", "secret=", TOKEN])
    assert "unrecognized arguments: ***" in capsys.readouterr().err
