"""A row sample that does not fit in memory is kept on local disk."""

import errno
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from bdsvd_dask import bdsvd
from bdsvd_dask.base.errors import ReadError
from bdsvd_dask.engine.execution.runtime import current_workers
from bdsvd_dask.options import Options
from bdsvd_dask.pipeline.job import make_job
from bdsvd_dask.storage.scratch import DiskArray, temporary_directory
from tests.support import ari, own_labels, planted, to_zarr

N = 34_000
TIGHT = {"memory_limit": "2MB", "strategy": "matvec"}


@pytest.fixture(scope="module")
def X():
    """Four modules in one block, with a constant variable among them."""
    X, _ = planted(N, (10, 10, 10, 10), dtype=np.float32)
    X += 0.6 * np.random.default_rng(1).standard_normal((N, 1), np.float32)
    X[:, 5] = 1
    return X


@pytest.fixture(scope="module")
def store(X, tmp_path_factory):
    return to_zarr(tmp_path_factory.mktemp("tall") / "x.zarr", X, (2000, 20), compressors=None)


@pytest.fixture(scope="module")
def in_memory(X):
    result = bdsvd(X)
    assert result.passes == 3  # the sample, all correlations, and the modules
    assert ari(np.delete(own_labels(result), 5), np.delete(np.arange(40) // 10, 5)) == 1
    return result


@pytest.fixture(autouse=True)
def temporary(tmp_path):
    """The temporary directory, in which no run may leave anything."""
    (folder := tmp_path / "temporary").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder
    assert not list(folder.glob("bdsvd*"))


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame(), atol=1e-4)


@pytest.mark.parametrize("strategy", ["gram", "matvec"])
def test_three_passes_give_the_answer_of_memory(store, in_memory, strategy, caplog):
    with caplog.at_level("INFO", "bdsvd_dask"):
        result = bdsvd(store, **TIGHT | {"strategy": strategy})
    assert "the sample is kept on local disk" in caplog.text
    assert result.passes == 3
    assert_same(result, in_memory)


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({"missing": "drop-samples", "covariates": np.arange(N) % 7}, 5),
        ({"missing": "drop-variables", "correlation": "spearman"}, 5),
        ({"missing": "mean", "remove_components": 1}, 5),
    ],
    ids=["covariates", "spearman", "components"],
)
def test_preprocessing_reaches_the_file(X, options, passes):
    X = X + (np.arange(N, dtype=np.float32) % 7)[:, None] * (np.arange(40) > 25) / np.float32(4)
    X[::500, 13] = np.nan
    result = bdsvd(da.from_array(X, (2000, 20)), **options, **TIGHT)
    assert result.passes <= passes
    assert_same(result, bdsvd(X, **options))


@pytest.mark.slow
def test_sparse_data_that_turns_out_to_allow_a_sample_has_it_on_disk(X, monkeypatch, caplog):
    monkeypatch.setattr("bdsvd_dask.engine.data.chunks._LEAST_SPARSE_CELLS", 0)
    X = (X > 1.05).astype(np.float32)
    with caplog.at_level("INFO", "bdsvd_dask"):
        result = bdsvd(sparse.csr_array(X), **TIGHT)
    assert "Few variables are too sparse" in caplog.text
    assert result.passes == 4
    assert_same(result, bdsvd(X))


def test_a_resumed_run_reads_the_store_only_if_the_file_is_damaged(store, in_memory, tmp_path):
    def passes():
        result = bdsvd(store, checkpoint=tmp_path / "saved", **TIGHT)
        assert_same(result, in_memory)
        return result.passes

    assert passes() == 3
    (file,) = tmp_path.glob("saved/sample-*/rows.bin")
    whole = file.read_bytes()
    assert passes() == 0
    for damaged in (bytes(400) + whole[400:], whole + b"more"):
        file.write_bytes(damaged)
        assert passes() == 1
        assert file.read_bytes() == whole
    file.unlink()
    assert passes() == 1


def test_a_disk_without_room_is_not_planned_for(store, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1 << 20))
    job = make_job(store, Options(), current_workers(), **TIGHT)
    assert "products run over the chunks" in job.describe()


@pytest.mark.parametrize("mishap", ["full", "deleted"])
def test_a_file_that_cannot_be_finished_costs_only_passes(
    store, in_memory, monkeypatch, caplog, mishap
):
    write, opened = DiskArray.write, Path.open

    def no_room(path, mode="r", *args, **kwargs):
        if mode == "r+b":
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        return opened(path, mode, *args, **kwargs)

    def write_once(self, *rectangle):
        write(self, *rectangle)
        self.path.unlink() if mishap == "deleted" else monkeypatch.setattr(Path, "open", no_room)

    monkeypatch.setattr(DiskArray, "write", write_once)
    assert_same(bdsvd(store, memory_limit="2MB"), in_memory)
    assert "Cannot write to" in caplog.text


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(bytes(400))])
def test_a_file_that_is_lost_during_the_search_is_named(store, monkeypatch, damage):
    read = DiskArray.__getitem__

    def damage_and_read(self, index):
        if index[0].start == 0:
            damage(self.path)
        return read(self, index)

    monkeypatch.setattr(DiskArray, "__getitem__", damage_and_read)
    with pytest.raises(ReadError, match=r"rows\.bin was deleted or cut short"):
        bdsvd(store, **TIGHT)


@pytest.mark.skipif(not Path("/var/tmp").is_dir(), reason="needs /var/tmp")
@pytest.mark.parametrize(("kind", "expected"), [("tmpfs", "/var/tmp"), ("ext4", "/tmp")])
def test_a_temporary_directory_that_is_memory_is_passed_over(monkeypatch, kind, expected):
    mounts = [SimpleNamespace(mountpoint="/tmp", fstype=kind)]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: mounts)
    monkeypatch.setattr("tempfile.tempdir", "/tmp")
    monkeypatch.delenv("TMPDIR", raising=False)
    with dask.config.set({"temporary-directory": None}):
        assert temporary_directory() == expected


# Last, since the client stays the default one until the module ends.
def test_a_cluster_takes_three_passes_too(store, in_memory, client):
    result = bdsvd(store, **TIGHT | {"memory_limit": "3MB"})
    assert result.passes == 3
    assert_same(result, in_memory)
