"""A damaged saved result is refused, or opens whole."""

import zipfile
from pathlib import Path

from bdsvd_dask import load
from bdsvd_dask.base.errors import InputError

SAVED = Path(__file__).parents[1] / "data" / "release-0.3.0" / "folder" / "result.npz"


def test_a_flipped_bit_in_the_zips_directory_gives_a_clear_error_or_changes_nothing(tmp_path):
    content, damaged = SAVED.read_bytes(), tmp_path / "result.npz"
    load(SAVED).save(tmp_path / "whole.npz")
    with zipfile.ZipFile(SAVED) as archive:
        name = next(name for name in archive.namelist() if name.startswith("hierarchy"))
    entry, messages = content.rindex(name.encode()) - 46, set()
    for position in range(entry, entry + 50):
        for bit in (1, 64):
            flipped = bytearray(content)
            flipped[position] ^= bit
            damaged.write_bytes(flipped)
            try:
                load(damaged).save(tmp_path / "again.npz")
            except InputError as error:
                messages.add(str(error).split(". ")[0])
            else:
                assert (tmp_path / "again.npz").read_bytes() == (
                    tmp_path / "whole.npz"
                ).read_bytes()
    assert messages == {f"{damaged} is not a saved result, or is damaged"}
