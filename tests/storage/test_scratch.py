"""Scratch files are private, and do not outlive their run."""

import gc
import pickle
import signal
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from bdsvd_dask import bdsvd, consensus
from bdsvd_dask.base.errors import BdsvdError
from bdsvd_dask.storage.scratch import DiskArray, Scratch
from tests.support import planted

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs modes and signals")
SCRIPT = """
import sys, numpy
from bdsvd_dask.storage.scratch import Scratch
kept = Scratch(sys.argv[1]).put(numpy.ones(3))
print(flush=True)
sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield


def test_arrays_come_back_and_the_folder_goes_with_the_last(tmp_path):
    scratch, values = (
        Scratch(),
        [np.arange(12.0).reshape(4, 3), np.empty(0), np.arange(5, dtype="i1")],
    )
    arrays = [scratch.put(array) for array in values]
    modes = [path.stat().st_mode & 0o777 for path in (scratch.folder, arrays[0].path)]
    assert modes == [0o700, 0o600]
    del scratch
    for array, expected in zip(pickle.loads(pickle.dumps(arrays)), values, strict=True):
        np.testing.assert_array_equal(array.read(), expected, strict=True)
    del arrays
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM", "SIGKILL"])
def test_a_script_that_is_stopped_leaves_nothing_for_long(tmp_path, name):
    number, pipes = getattr(signal, name), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    usual = "import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)"  # even under nohup
    with subprocess.Popen([sys.executable, "-c", usual + SCRIPT, tmp_path], **pipes) as script:
        script.stdout.readline()
        bdsvd(planted()[0])
        assert len(list(tmp_path.iterdir())) == 1, "a living run's folder must stay"
        script.send_signal(number)
        assert script.wait() == -number
    if name == "SIGKILL":
        assert list(tmp_path.iterdir())
        bdsvd(planted()[0])
    assert not list(tmp_path.iterdir())


def test_a_program_s_own_handler_stays():
    before = signal.signal(signal.SIGTERM, print)
    try:
        bdsvd(planted()[0])
        assert signal.getsignal(signal.SIGTERM) is print
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_checkpoint_is_its_owner_s_alone(tmp_path):
    X, saved = da.from_array(planted(2000)[0], (250, 30)), tmp_path / "saved"
    bdsvd(X, correlation="spearman", memory_limit="400kB", checkpoint=saved)
    assert list(saved.glob("ranks-*/*"))
    assert not [path for path in (saved, *saved.rglob("*")) if path.stat().st_mode & 0o077]


@pytest.mark.parametrize("kind", ["ranks", "sparse"])
def test_a_file_that_is_deleted_is_explained(monkeypatch, kind):
    def delete_and_read(array, *lines):
        array.path.unlink(missing_ok=True)
        return read(array, *lines)

    read, X = DiskArray.read, planted(2000)[0]
    monkeypatch.setattr(DiskArray, "read", delete_and_read)
    monkeypatch.setattr("bdsvd_dask.engine.data.chunks._LEAST_SPARSE_CELLS", 0)
    X = sparse.csr_array(X * (X > 0.8)) if kind == "sparse" else X
    options = {"correlation": "spearman" if kind == "ranks" else "pearson", "strategy": "matvec"}
    with pytest.raises(BdsvdError, match="deleted or cut short during the run"):
        bdsvd(X, memory_limit="300kB", **options)


def test_cohorts_that_fit_in_memory_need_no_scratch(tmp_path):
    cohorts = {str(seed): planted(seed=seed)[0] for seed in range(3)}
    with dask.config.set({"temporary-directory": str(tmp_path / "absent"), "num_workers": 2}):
        assert consensus(cohorts).n_modules == 3
