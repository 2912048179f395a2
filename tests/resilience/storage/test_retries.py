"""Faults of storage are tried again. A user's own exceptions are not."""

import errno
import traceback

import dask.array as da
import numpy as np
import pytest

from bdsvd_dask import bdsvd, read
from bdsvd_dask.base.errors import ReadError
from bdsvd_dask.storage.retries import FEW_ATTEMPTS


def failing(data, error, times):
    """Return the array with a step that fails at first, and the list of that step's calls."""
    calls = []

    def users_step(chunk, block_id=None):
        if block_id == (0, 0):
            calls.append(1)
            if len(calls) <= times:
                raise error
        return chunk

    return data.map_blocks(users_step, meta=np.empty((0, 0))), calls


@pytest.mark.parametrize("error", [KeyError("gene"), FileNotFoundError("table"), ValueError()])
@pytest.mark.parametrize("stored", [True, False])
def test_a_user_s_exception_comes_back_at_once_with_its_traceback(X, store, stored, error):
    data, calls = failing(read(store).data if stored else da.from_array(X, 200), error, 99)
    with pytest.raises(type(error)) as caught:
        bdsvd(data)
    assert caught.value is error
    assert len(calls) == 1
    assert "users_step" in "".join(traceback.format_exception(caught.value))


def test_storage_that_the_user_opened_is_tried_again(X, labels):
    data, calls = failing(da.from_array(X, 200), ConnectionResetError(), 2)
    assert bdsvd(data).labels.tolist() == labels
    assert len(calls) == 3


def test_storage_that_keeps_failing_is_named_with_its_cause(X):
    data, calls = failing(da.from_array(X, 200), OSError(errno.ESTALE, "Stale file handle"), 99)
    with pytest.raises(ReadError, match=r"Chunk \(0, 0\).*Stale file handle") as caught:
        bdsvd(data)
    assert len(calls) == FEW_ATTEMPTS
    assert "users_step" in "".join(traceback.format_exception(caught.value))


def test_a_fault_beneath_a_user_s_step_is_retried_without_that_step(X, store, web):
    data, calls = failing(read(f"{web.url}/x.zarr").data, None, 0)
    web.fault = lambda request: None if request.repeat else "cut unannounced"
    assert np.array_equal(data.compute(), X)
    assert (web.chunk_reads, len(calls)) == (16, 1)
