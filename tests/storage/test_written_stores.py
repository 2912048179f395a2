"""The stores that we write show damage, and stay as private as those they replace."""

import stat
import sys

import numpy as np
import pytest
from scipy import sparse

from bdsvd_dask import InputError, read
from bdsvd_dask.base.errors import ReadError
from bdsvd_dask.io.arrays import as_matrix
from bdsvd_dask.io.matrix import labelled
from bdsvd_dask.io.write import write_zarr

VALUES = np.random.default_rng(0).poisson(0.7, (60, 40)) * np.linspace(1, 2, 40)


def content(path):
    matrix = read(path)
    values = matrix.data.compute()
    values = values.toarray() if sparse.issparse(values) else values
    return values.tolist(), matrix.feature_names.tolist(), matrix.sample_names.tolist()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_flipped_bit_in_any_chunk_is_refused_or_changes_nothing(tmp_path, form):
    names = [f"gene{j * 7919}" for j in range(40)], [f"sample{i * 104729}" for i in range(60)]
    write_zarr(labelled(as_matrix(form(VALUES)).data, *names), tmp_path)
    whole = content(tmp_path)
    assert whole == (VALUES.tolist(), *names)
    chunks = [file for file in tmp_path.rglob("0") if file.is_file()]
    assert len(chunks) == (3 if form is np.asarray else 5)
    for file in chunks:
        before, refusals = file.read_bytes(), 0
        for position in np.linspace(5, len(before) - 1, 5, dtype=int):
            flipped = bytearray(before)
            flipped[position] ^= 4
            file.write_bytes(flipped)
            try:
                assert content(tmp_path) == whole
            except (InputError, ReadError):
                refusals += 1
        assert refusals
        file.write_bytes(before)


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes")
def test_a_replaced_store_keeps_its_modes(tmp_path):
    write_zarr(as_matrix(VALUES), store := tmp_path / "x.zarr")
    store.chmod(0o750)
    (store / "zarr.json").chmod(0o640)
    write_zarr(as_matrix(VALUES), store, overwrite=True)
    modes = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in tmp_path.rglob("*")}
    assert modes == {(True, 0o750), (False, 0o640)}
