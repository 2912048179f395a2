import numpy as np
import pytest
import zarr

from bdsvd_dask import read


@pytest.mark.parametrize("where", ["start", "end"])
def test_chunks_missing_within_a_shard_are_reported(tmp_path, where):
    shards = {"shape": (100, 30), "index_location": where}
    path, options = tmp_path / "x.zarr", {"dtype": "f4", "shards": shards, "fill_value": -999}
    array = zarr.create_array(path, shape=(190, 50), chunks=(25, 10), **options)
    array[:175] = np.ones((175, 50))
    assert "lacks 5 of its 40 chunks" in read(path).warnings[0]
    with pytest.raises(ValueError, match="lacks 5"):
        read(path, absent_chunks="refuse")
    array[175:] = 2
    assert not read(path).warnings
