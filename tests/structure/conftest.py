import dask.array as da
import pytest

from bdsvd_dask.structure.opening import opened


@pytest.fixture(params=["gram", "memory", "chunks"])
def holding(request):
    """Maps a matrix to an input and options under which the engine holds it in this way."""

    def place(X):
        if request.param == "chunks":
            lazy = da.from_array(X, (len(X) // 8, X.shape[1] // 2))
            options = {"strategy": "matvec", "memory_limit": int(0.9 * X.nbytes)}
        else:
            lazy, options = X, {"strategy": "gram" if request.param == "gram" else "matvec"}
        with opened(lazy, options) as source:
            assert source.job.plan.holding == request.param
        return lazy, options

    return place
