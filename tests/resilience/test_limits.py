"""A full disk, a folder that cannot be written, and too little memory."""

import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from bdsvd_dask import bdsvd
from bdsvd_dask.base.errors import BudgetError, WriteError
from bdsvd_dask.cli import main
from bdsvd_dask.engine.execution.checkpoint import FolderCheckpoint


@contextmanager
def disk_full_at(size):
    """Have the system refuse to let any file of this process grow beyond a size."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("fails_at", [min, max], ids=["smallest file", "largest file"])
def test_a_full_disk_leaves_earlier_results_whole(store, tmp_path, capsys, fails_at):
    out = tmp_path / "out"
    assert main(["detect", store, "-o", str(out)]) == 0
    before = contents(out)
    with disk_full_at(fails_at(map(len, before.values())) * 3 // 4):
        status = main(["detect", store, "-o", str(out), "--tolerance", "0.2"])
    assert status == 2
    assert re.search(r"Cannot write to .*out.*Free some space", capsys.readouterr().err)
    assert contents(out) == before


@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_a_checkpoint_outlives_a_full_disk(store, tmp_path, monkeypatch, correlation):
    def save_then_fill_the_disk(*arguments, save=FolderCheckpoint.save):
        save(*arguments)
        full.enter_context(disk_full_at(1000))

    options = {"memory_limit": "300kB", "correlation": correlation}
    whole, saved = bdsvd(store, **options), tmp_path / "saved"
    with ExitStack() as full, monkeypatch.context() as patch:
        patch.setattr(FolderCheckpoint, "save", save_then_fill_the_disk)
        with pytest.raises(WriteError, match="Free some space"):
            bdsvd(store, checkpoint=saved, **options)
    resumed = bdsvd(store, checkpoint=saved, **options)
    assert resumed.labels.tolist() == whole.labels.tolist()
    assert resumed.passes < whole.passes


@pytest.mark.parametrize("flag", ["-o", "--checkpoint"])
def test_an_unwritable_folder_is_refused_before_any_read(store, web, tmp_path, capsys, flag):
    (tmp_path / "file").touch()  # unlike permissions, this also stops the superuser
    places = {"-o": tmp_path / "out", flag: tmp_path / "file" / "below"}
    arguments = [str(word) for pair in places.items() for word in pair]
    assert main(["detect", f"{web.url}/x.zarr", *arguments]) == 2
    assert re.search(r"Cannot write to .*below.*writable", capsys.readouterr().err)
    assert web.chunk_reads == 0


@pytest.mark.parametrize(
    "options", [{"memory_limit": "50kB"}, {"memory_limit": "130kB", "strategy": "gram"}]
)
def test_too_small_a_budget_is_refused_with_one_that_works(store, web, labels, options):
    with pytest.raises(BudgetError, match=r"[Rr]aise") as caught:
        bdsvd(f"{web.url}/x.zarr", **options)
    assert web.chunk_reads == 0
    (need,) = re.findall(r"([\d.]+ kB) (?:or more|in all)", str(caught.value))
    assert bdsvd(store, **options | {"memory_limit": need}).labels.tolist() == labels


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_under_the_log_is_a_clear_error(store):
    command = [sys.executable, "-m", "bdsvd_dask", "info", store]
    with open("/dev/full", "w") as log:
        ended = subprocess.run(command, stdout=log, stderr=subprocess.PIPE, text=True)
    assert ended.returncode == 2
    assert re.fullmatch(r"bdsvd: error: Cannot write to standard output: .*\n", ended.stderr)
