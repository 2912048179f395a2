"""Chunks that are decoded directly are those that Zarr gives, and damage is still noticed."""

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

from bdsvd_dask import read
from bdsvd_dask.base.errors import ReadError
from tests.support import to_zarr

DIRECT = [
    {},
    {"compressors": None},
    {"compressors": ZstdCodec(checksum=True)},
    {"compressors": BloscCodec(shuffle="bitshuffle")},
    {"chunk_key_encoding": {"name": "v2", "separator": "."}, "name": "in/a/group"},
    {"zarr_format": 2},
    {"zarr_format": 2, "compressors": None},
    {"zarr_format": 2, "compressors": numcodecs.Blosc("lz4")},
]
OTHER = [
    {"compressors": GzipCodec()},
    {"compressors": [ZstdCodec(), Crc32cCodec()]},
    {"filters": TransposeCodec(order=(1, 0))},
    {"serializer": BytesCodec(endian="big")},
    {"zarr_format": 2, "order": "F"},
    {"zarr_format": 2, "filters": numcodecs.Shuffle(1)},
]
VALUES = np.random.default_rng(0).normal(size=(250, 170))


@settings(max_examples=60)
@given(
    layout=st.sampled_from(DIRECT + OTHER),
    dtype=st.sampled_from(["f2", "f4", ">f4", "f8", "u1", "i2", ">i8", "?"]),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    chunks=st.tuples(st.integers(3, 11), st.integers(3, 11)),
    scale=st.sampled_from([1, 19]),  # zstd states small and large sizes in different ways
)
def test_any_layout_reads_as_zarr_reads_it(tmp_path_factory, layout, dtype, shape, chunks, scale):
    values = np.abs(9 * VALUES[: scale * shape[0], : scale * shape[1]]).astype(dtype)
    chunks = scale * chunks[0], scale * chunks[1]
    values[chunks[0] :, chunks[1] :] = 0  # such chunks are left out
    path = to_zarr(tmp_path_factory.mktemp("x"), values, chunks, **layout)
    expected = zarr.open_array(path, path=layout.get("name", ""))[:]
    found = read(path, variables="columns").data.compute(scheduler="sync")
    np.testing.assert_array_equal(found, expected)
    assert found.flags.writeable


@pytest.mark.parametrize("layout", DIRECT)
def test_common_layouts_do_not_go_through_zarr(tmp_path, monkeypatch, layout):
    data = read(to_zarr(tmp_path, VALUES, (200, 100), **layout)).data
    monkeypatch.delattr(zarr.Array, "__getitem__")
    np.testing.assert_array_equal(data.compute(), VALUES)


@pytest.mark.parametrize("compressors", ["auto", None, BloscCodec()])
@pytest.mark.parametrize("rows", [99, 101])
def test_a_sound_chunk_of_another_size_is_an_error(tmp_path, compressors, rows):
    for name, height in [("x", 100), ("other", rows)]:
        to_zarr(tmp_path / name, VALUES, (height, 170), compressors=compressors)
    (tmp_path / "other/c/1/0").replace(tmp_path / "x/c/1/0")
    with pytest.raises(ReadError, match=r"c/1/0 holds .* and not 136,000"):
        read(tmp_path / "x").data.compute()


def test_a_chunk_in_several_frames_is_read_whole(tmp_path):
    to_zarr(tmp_path, VALUES, VALUES.shape)
    frames = b"".join(map(numcodecs.Zstd().encode, np.array_split(VALUES, 2)))
    (tmp_path / "c/0/0").write_bytes(frames)
    try:
        numcodecs.Zstd().decode(frames)
    except RuntimeError:
        pytest.skip("this release of numcodecs, and so Zarr, cannot read several frames")
    np.testing.assert_array_equal(read(tmp_path).data.compute(), VALUES)
