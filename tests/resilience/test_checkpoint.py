import json
import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import zarr

from bdsvd_dask import bdsvd, read
from bdsvd_dask.base.errors import CheckpointError
from bdsvd_dask.engine.execution.checkpoint import FORMAT_VERSION, FolderCheckpoint
from tests.support import to_zarr

GRAM = {"memory_limit": "300kB", "strategy": "gram"}
CHUNKS = {"memory_limit": "300kB", "strategy": "matvec"}
VERSION_1 = Path(__file__).parents[1] / "data" / "checkpoint-v1"


@pytest.fixture
def saved(tmp_path):
    return tmp_path / "saved"


def interrupt(monkeypatch, saves, data, **options):
    """Run until just after this many saves."""
    save, done = FolderCheckpoint.save, []

    def save_then_stop(self, name, arrays):
        save(self, name, arrays)
        done.append(name)
        if len(done) == saves:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(FolderCheckpoint, "save", save_then_stop)
        with pytest.raises(KeyboardInterrupt):
            bdsvd(data, **options)
    return done


@pytest.mark.parametrize(
    "options",
    [
        GRAM,
        CHUNKS,
        GRAM | {"correlation": "spearman"},
        GRAM | {"remove_components": 1, "covariates": np.arange(600) % 7},
    ],
    ids=["gram", "chunks", "spearman", "adjusted"],
)
@pytest.mark.parametrize("method", ["verified", "published"])
def test_a_run_that_is_stopped_again_and_again_does_nothing_twice(
    store, saved, monkeypatch, method, options
):
    from bdsvd_dask.engine.data.dataset import Dataset

    matrix, options = read(store), options | {"method": method}
    metered, reads = Dataset.metered, []

    def count(self, task):
        reads.extend(task.stream.reads() if self.stored and task.stream else ())
        return metered(self, task)

    monkeypatch.setattr(Dataset, "metered", count)
    whole = bdsvd(matrix, **options)
    reads_in_one_go = len(reads)
    reads.clear()
    for _ in range(3):
        interrupt(
            monkeypatch,
            2 if options["strategy"] == "matvec" else 1,
            matrix,
            checkpoint=saved,
            **options,
        )
    resumed = bdsvd(matrix, checkpoint=saved, **options)
    assert len(reads) <= reads_in_one_go
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame())
    assert bdsvd(matrix, checkpoint=saved, **options).passes == 0


def test_a_half_grown_tree_is_finished(store, saved, monkeypatch):
    from bdsvd_dask.pipeline.methods import published

    whole = bdsvd(store, method="published")
    monkeypatch.setattr(published, "_SAVE_EVERY_SECONDS", -1)
    monkeypatch.setattr(published, "_SPLITS_PER_TASK", 1)
    assert interrupt(monkeypatch, 3, store, method="published", checkpoint=saved)[-1] == "tree"
    resumed = bdsvd(store, method="published", checkpoint=saved)
    assert resumed.labels.tolist() == whole.labels.tolist()
    assert resumed.passes == 0


def test_a_copy_of_the_data_on_other_workers_costs_one_pass(X, labels, store, saved, tmp_path):
    with dask.config.set(num_workers=1):
        assert bdsvd(store, checkpoint=saved, **GRAM).passes > 2
    copy = to_zarr(tmp_path / "copy.zarr", X, (70, 64))
    with dask.config.set(num_workers=3):
        resumed = bdsvd(copy, checkpoint=saved, **GRAM)
    assert (resumed.passes, resumed.labels.tolist()) == (1, labels)


def one_cell(X):
    X[311, 40] = np.nextafter(X[311, 40], np.inf)


def two_rows(X):
    X[[3, 500]] = X[[500, 3]]


def two_columns(X):
    X[:, [0, 50]] = X[:, [50, 0]]


def one_column_reshuffled(X):
    np.random.default_rng(0).shuffle(X[:, 7])


def signs(X):
    X[:, 7] *= -1


@pytest.mark.parametrize("change", [one_cell, two_rows, two_columns, one_column_reshuffled, signs])
@pytest.mark.parametrize("stored", [True, False])
def test_other_data_is_refused_and_the_checkpoint_kept(X, store, saved, stored, change):
    other = X.copy()
    change(other)
    bdsvd(store if stored else X, checkpoint=saved)
    before = {path: path.read_bytes() for path in saved.iterdir()}
    zarr.open_array(store)[:] = other
    with pytest.raises(CheckpointError, match=r"other data.*another folder"):
        bdsvd(store if stored else other, checkpoint=saved)
    assert {path: path.read_bytes() for path in saved.iterdir()} == before


def test_the_same_square_store_read_the_other_way_is_refused(X, saved, tmp_path):
    square = to_zarr(tmp_path / "square.zarr", X[:64], (32, 32))
    bdsvd(read(square, variables="columns"), checkpoint=saved)
    with pytest.raises(CheckpointError, match="other data"):
        bdsvd(read(square, variables="rows"), checkpoint=saved)


@pytest.mark.parametrize(
    "other",
    [
        {"method": "published"},
        {"tolerance": 0.2},
        {"correlation": "spearman"},
        {"random_state": 1},
        {"covariates": np.arange(600) % 4},
        {"covariates": pd.DataFrame({0: pd.Categorical(np.arange(600) % 3)})},
    ],
)
def test_other_options_are_refused_by_name(X, saved, other):
    options = {"checkpoint": saved, "covariates": np.arange(600) % 3}
    bdsvd(X, **options)
    with pytest.raises(CheckpointError, match=f"{next(iter(other))} was .* and is now"):
        bdsvd(X, **options | other)


def test_an_option_that_a_checkpoint_predates_counts_as_its_default(X, labels, saved):
    bdsvd(X, checkpoint=saved)
    manifest = json.loads((saved / "checkpoint.json").read_text())
    del manifest["settings"]["alpha"]
    (saved / "checkpoint.json").write_text(json.dumps(manifest))
    assert bdsvd(X, checkpoint=saved).labels.tolist() == labels
    with pytest.raises(CheckpointError, match="alpha was"):
        bdsvd(X, checkpoint=saved, alpha=0.2)


@pytest.mark.parametrize("damage", ["cut", "changed"])
@pytest.mark.parametrize("pattern", ["survey-*", "gram-*", "ranks-*/ranks-0.bin"])
def test_damaged_work_is_done_again(store, saved, pattern, damage):
    options = GRAM | {"checkpoint": saved, "correlation": "spearman"}
    whole = bdsvd(store, **options)
    for path in saved.glob("sweep-*"):  # so that the ranks are needed again
        path.unlink()
    undamaged = bdsvd(store, **options).passes
    for path in saved.glob("sweep-*"):
        path.unlink()
    for path in saved.glob(pattern):
        content = path.read_bytes()
        middle = len(content) // 2
        path.write_bytes(
            content[:middle] + (b"\x40" * 64 + content[middle + 64 :]) * (damage != "cut")
        )
    resumed = bdsvd(store, **options)
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame())
    assert resumed.passes > undamaged


def test_no_changed_byte_yields_other_values(saved):
    checkpoint, arrays = FolderCheckpoint(saved, {}, "stamp"), {"a": [1.5, 2.5], "b": [3]}
    checkpoint.confirm("checksum")
    checkpoint.save("work", arrays)
    content, outcomes = (saved / "work.npz").read_bytes(), set()
    for place in range(len(content)):
        changed = bytearray(content)
        changed[place] ^= 0x43
        (saved / "work.npz").write_bytes(changed)
        loaded = checkpoint.load("work")
        outcomes.add(loaded is None or {k: v.tolist() for k, v in loaded.items()} == arrays)
    assert outcomes == {True}


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ('{"format_version": 1, "sett', "is damaged"),
        ("[]", "is damaged"),
        ('{"format_version": 1, "settings": 3, "stamp": null, "checksum": null}', "is damaged"),
        (json.dumps({"format_version": FORMAT_VERSION + 1}), "Upgrade bdsvd-dask"),
    ],
)
def test_a_manifest_that_cannot_be_understood_is_refused(X, saved, manifest, message):
    saved.mkdir()
    (saved / "checkpoint.json").write_text(manifest)
    with pytest.raises(CheckpointError, match=message):
        bdsvd(X, checkpoint=saved)
    assert (saved / "checkpoint.json").read_text() == manifest


def test_a_folder_of_other_files_or_a_url_is_refused(X, store):
    before = sorted(Path(store).iterdir())
    with pytest.raises(CheckpointError, match="holds other files"):
        bdsvd(X, checkpoint=store)
    assert sorted(Path(store).iterdir()) == before
    with pytest.raises(CheckpointError, match="folder on a disk"):
        bdsvd(X, checkpoint="s3://bucket/saved")


def test_files_that_a_killed_run_left_half_written_are_removed(X, labels, saved):
    saved.mkdir()
    drafts = [saved / ".0123abcd.checkpoint.json", saved / ".4567cdef.gram-00.npz"]
    for path in [*drafts, saved / ".mine"]:
        path.write_text("half")
    assert bdsvd(X, checkpoint=saved).labels.tolist() == labels
    assert not any(path.exists() for path in drafts)
    assert (saved / ".mine").exists()


def test_a_checkpoint_of_format_version_1_resumes(saved, monkeypatch, caplog):
    """Made with these options by version 0.1.0, and stopped with its tree half grown."""
    from bdsvd_dask.pipeline.methods import published

    shutil.copytree(VERSION_1 / "saved", saved)
    X = np.load(VERSION_1 / "X.npy")
    whole = bdsvd(X, method="published")
    grow, grown = published.grow, []

    def watched(operator, branch, *rest):
        grown.append(len(branch.columns))
        return grow(operator, branch, *rest)

    monkeypatch.setattr(published, "grow", watched)
    assert bdsvd(X, method="published", checkpoint=saved).labels.tolist() == whole.labels.tolist()
    assert 0 < max(grown) < X.shape[1]
    assert "begun by release 0.1.0" in caplog.text
