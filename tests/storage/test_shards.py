import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, ShardingCodec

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


@pytest.mark.parametrize("where", ["start", "end"])
@pytest.mark.parametrize("height", [400, 200], ids=["read whole", "read in parts"])
@pytest.mark.filterwarnings("ignore:overflow")  # Zarr's, on an index that is not one
@pytest.mark.parametrize("checksum", [True, False])
def test_a_shard_that_is_cut_short_is_never_decoded(tmp_path, where, height, checksum):
    values = np.random.default_rng(0).integers(-9000, 9000, (400, 60), np.int16)
    sharding = ShardingCodec(
        chunk_shape=(height, 60),
        codecs=[BytesCodec(), BloscCodec(cname="lz4", shuffle="noshuffle")],
        index_codecs=[BytesCodec(), Crc32cCodec()][: 1 + checksum],
        index_location=where,
    )
    path, layout = tmp_path / "x.zarr", {"serializer": sharding, "compressors": None}
    zarr.create_array(path, data=values, chunks=values.shape, **layout)
    np.testing.assert_array_equal(read(path).data.compute(), values)
    shard = path / "c" / "0" / "0"
    shard.write_bytes(shard.read_bytes()[:-5000])
    with pytest.raises((OSError, ValueError), match="ends early" if where == "start" else None):
        read(path).data.compute()
