"""Workers that do not share the driver's files or memory.

``/proc/self/cwd`` is one path that leads each process to its own working directory.
"""

import importlib
import logging
import os
import shutil
import sys
from pathlib import Path

import anndata
import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster, Security, get_task_stream
from scipy import io, sparse

from bdsvd_dask import analysis, bdsvd, load, read
from bdsvd_dask.base.errors import InputError, ReadError, WorkerError
from bdsvd_dask.chunked import spill
from bdsvd_dask.cli import main
from bdsvd_dask.engine.passes import pair_search
from benchmarks.traffic import usage
from tests.resilience.bucket import KEY, SECRET
from tests.support import planted, to_zarr

HERE = Path("/proc/self/cwd")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def apart(client, tmp_path, tmp_path_factory, monkeypatch):
    """Leave the second worker in an empty folder. Returns its address and that folder."""
    if not HERE.exists():
        pytest.skip("needs /proc")
    beside, away = sorted(client.nthreads())
    monkeypatch.chdir(tmp_path)
    client.run(os.chdir, tmp_path, workers=[beside])
    client.run(os.chdir, folder := tmp_path_factory.mktemp("away"), workers=[away])
    return away, folder


def write(name, X):
    frame = pd.DataFrame(X).rename(index="s{}".format, columns="v{}".format)
    kind, _, suffix = name.partition(".")
    if kind in ("dense", "csr", "csc"):
        cells = anndata.AnnData(frame)
        cells.X = X if kind == "dense" else getattr(sparse, f"{kind}_matrix")(X)
        getattr(cells, f"write_{suffix}")(name)
    elif suffix == "h5":
        with h5py.File(name, "w") as file:
            file["X"] = X
    else:
        {
            "zarr": lambda: to_zarr(name, X, (150, 32)),
            "npy": lambda: np.save(name, X),
            "npz": lambda: np.savez(name, X=X),
            "mtx": lambda: io.mmwrite(name, sparse.coo_array(X)),
            "parquet": lambda: frame.to_parquet(name),
            "csv": lambda: frame.to_csv(name),
        }[suffix]()
    return HERE / name


def refusal(worker, name, fault="cannot see"):
    words = rf"worker \S+ at {worker} {fault} \S*{name}\. .*path must be shared.* or be a URL"
    return pytest.raises(ReadError, match=words)


@pytest.mark.parametrize(
    "name",
    ["x.zarr", "x.npy", "x.parquet", "x.h5", "dense.h5ad", "csr.h5ad", "csc.h5ad", "csr.zarr"],
)
def test_a_worker_without_the_file_is_named_before_any_task(X, client, apart, name):
    path = write(name, X)
    with get_task_stream(client) as stream:
        with refusal(apart[0], name):
            bdsvd(path)
        with refusal(apart[0], name):
            read(path, top_variable=10)
    assert not stream.data


@pytest.mark.parametrize("opener", [str, zarr.open_array])
def test_a_store_that_the_user_opened_is_not_read_as_zeros(X, apart, opener):
    store = opener(write("x.zarr", X))
    with refusal(apart[0], "x.zarr"):
        bdsvd(da.from_zarr(store) * 2)


def test_the_plan_and_the_scores_check_too(X, apart, capsys):
    path = write("x.npy", X)
    assert main(["detect", str(path), "--dry-run"]) == 2
    assert f"{apart[0]} cannot see" in capsys.readouterr().err
    with refusal(apart[0], "x.npy"):
        analysis.module_scores(bdsvd(X), path)


def test_a_worker_without_the_package_is_named(store, client):
    def hide(name):
        sys.modules["hidden"], sys.modules[name] = importlib.import_module(name), None

    def restore(name):
        sys.modules[name] = sys.modules.pop("hidden")

    lacking, name = min(client.nthreads()), "bdsvd_dask.storage.visibility"
    client.run(hide, name, workers=[lacking])
    try:
        with pytest.raises(WorkerError, match=f"{lacking} cannot run bdsvd-dask"):
            bdsvd(store)
    finally:
        client.run(restore, name, workers=[lacking])


def test_a_user_s_exception_comes_back_from_a_worker_with_its_traceback(store, client):
    def users_step(chunk):
        raise KeyError("gene")

    with get_task_stream(client) as stream, pytest.raises(KeyError, match="gene") as caught:
        bdsvd(read(store).data.map_blocks(users_step, meta=np.empty((0, 0))))
    assert stream.data
    assert "users_step" in [entry.name for entry in caught.traceback]


@pytest.mark.usefixtures("apart")
def test_ranks_of_the_driver_s_data_need_no_shared_disk(X, labels):
    with dask.config.set({"temporary-directory": str(HERE)}):
        assert bdsvd(X, correlation="spearman", memory_limit="300kB").labels.tolist() == labels


def test_ranks_of_stored_data_say_that_they_need_one(store, apart):
    with (
        dask.config.set({"temporary-directory": str(HERE)}),
        pytest.raises(InputError, match=f"worker \\S+ at {apart[0]} cannot see.*shared disk"),
    ):
        bdsvd(store, correlation="spearman", memory_limit="300kB")


def test_a_copy_on_each_machine_serves_and_a_namesake_does_not(X, labels, apart):
    path = write("x.npy", X)
    np.save(apart[1] / "x.npy", X[::-1])
    with refusal(apart[0], "x.npy", "finds other content at"):
        bdsvd(path)
    shutil.copy("x.npy", apart[1])
    assert bdsvd(path).labels.tolist() == labels


@pytest.mark.parametrize("name", ["x.zarr", "x.npy", "dense.h5ad", "csr.h5ad"])
def test_a_worker_that_joins_later_without_the_file_says_so(X, client, apart, name):
    data = read(write(name, X)).data
    with pytest.raises(ReadError, match=r"the machine \S+ cannot find.*must be shared"):
        data.compute(workers=[apart[0]])


@pytest.mark.usefixtures("apart")
@pytest.mark.parametrize("name", ["x.csv", "x.npz", "x.mtx"])
def test_what_the_driver_parsed_is_read_by_the_driver(X, labels, client, monkeypatch, name):
    monkeypatch.setattr(spill, "MEMORY_BYTES", 0)
    matrix = read(write(name, X), variables="columns")
    with get_task_stream(client) as stream:
        assert bdsvd(matrix, memory_limit="5MB").labels.tolist() == labels
    assert not stream.data


@pytest.mark.parametrize(
    "wrap", [np.asarray, sparse.csr_array, lambda X: da.from_array(X, (500, 60)) + 1]
)
def test_an_array_in_memory_is_not_sent_for_each_pass(client, wrap):
    X, truth = planted(6000)
    before = usage()
    result = bdsvd(wrap(X), memory_limit="3MB")
    assert (usage() - before)[:2].sum() < X.nbytes / 10
    assert result.passes > 1
    assert result.labels.tolist() == truth.tolist()


@pytest.mark.parametrize("method", ["verified", "published"])
def test_work_that_pays_for_sending_an_array_sends_it_once(client, monkeypatch, method):
    monkeypatch.setattr(pair_search, "_WORTH_SENDING", 0)
    X, _ = planted(1000, (50,) * 12)
    with get_task_stream(client) as stream:
        before = usage()
        bdsvd(X, method=method, search="fast", strategy="matvec")
        _, received, _ = usage() - before  # by the scheduler, which runs in this process
    assert stream.data
    assert X.nbytes / 2 < received < 1.2 * X.nbytes


def test_the_driver_s_traffic_does_not_grow_with_the_samples(client, tmp_path):
    def traffic(n):
        X, _ = planted(n, (4, 4, 4), dtype=np.float32)
        path = to_zarr(tmp_path / f"{n}.zarr", X, (50_000, 12), compressors=None)
        before = usage()
        assert bdsvd(path).n_blocks == 3
        return (usage() - before)[:2].sum()

    # One byte for each further sample would be too much.
    assert traffic(600_000) < traffic(200_000) + 400_000


@pytest.mark.usefixtures("apart")
def test_workers_read_a_slow_bucket_several_chunks_at_once(X, labels, client, bucket, capsys):
    url = bucket.upload(to_zarr("x.zarr", X, (50, 32)), Path("slow.zarr"))
    options = [f"--storage-option={name}={value}" for name, value in bucket.options.items()]
    bucket.delay = 0.05
    with get_task_stream(client) as stream:
        assert main(["detect", url, *options, "-o", "out", "--no-report"]) == 0
    assert load("out").labels.tolist() == labels
    assert len({task["worker"] for task in stream.data}) == 2
    assert bucket.most_at_once > 4
    printed = "".join(capsys.readouterr())
    assert KEY not in printed
    assert SECRET not in printed


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """A cluster that takes only TLS, and the flags that admit a client to it."""
    security, folder = Security.temporary(), tmp_path_factory.mktemp("tls")
    files = {
        "--tls-ca-file": security.tls_ca_file,
        "--tls-cert": security.tls_client_cert,
        "--tls-key": security.tls_client_key,
    }
    for flag, text in files.items():
        (folder / flag).write_text(text)
    place = {"host": "127.0.0.1", "protocol": "tls", "dashboard_address": "127.0.0.1:0"}
    quiet = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, processes=False, security=security, **place, **quiet) as cluster:
        yield cluster, {flag: str(folder / flag) for flag in files}


def test_a_tls_cluster_serves_python(store, labels, secure):
    cluster, _ = secure
    with Client(cluster.scheduler_address, security=cluster.security) as client:
        assert all(address.startswith("tls://") for address in client.nthreads())
        with get_task_stream(client) as stream:
            assert bdsvd(store, memory_limit="300kB").labels.tolist() == labels
    assert stream.data


def test_a_tls_cluster_serves_the_command_line(store, labels, secure, tmp_path, capsys):
    cluster, files = secure
    command = ["detect", store, "--no-report", "--scheduler", cluster.scheduler_address]
    assert main([*command, *map("=".join, files.items()), "-o", str(tmp_path / "out")]) == 0
    assert load(tmp_path / "out").labels.tolist() == labels
    ca_file, cert, key = files.values()
    settings = {"ca-file": ca_file, "client.cert": cert, "client.key": key}
    with dask.config.set({f"distributed.comm.tls.{k}": path for k, path in settings.items()}):
        assert main([*command, "--dry-run"]) == 0
    assert capsys.readouterr().out.count("2 workers") == 2


@pytest.mark.parametrize(
    ("scheme", "flags", "message"),
    [
        ("tls", {}, "give the cluster's certificates"),
        ("tls", {"--tls-ca-file": "nothing.pem"}, "no certificate or key at nothing.pem"),
        ("tls", {"--tls-ca-file": __file__}, "give the cluster's certificates"),
        ("tcp", {"--tls-ca-file": __file__}, "need an address such as --scheduler tls://"),
    ],
)
def test_tls_mistakes_are_explained(store, secure, capsys, monkeypatch, scheme, flags, message):
    monkeypatch.setattr("bdsvd_dask.cli.cluster._CONNECT_SECONDS", 0.3)
    address = secure[0].scheduler_address.replace("tls", scheme)
    command = ["detect", store, "--dry-run", "--scheduler", address]
    assert main([*command, *map("=".join, flags.items())]) == 2
    assert message in capsys.readouterr().err
