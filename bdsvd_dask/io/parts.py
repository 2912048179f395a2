"""Which of a container's matrices was read, as a note that results keep."""

from __future__ import annotations

from collections.abc import Sequence

_OPENING = "the matrix is "


def part_note(path: str) -> str:
    """Return the note for the matrix at this path within its container."""
    return _OPENING + path


def part_in(notes: Sequence[str]) -> str | None:
    """Return the path that the notes name, if they do."""
    return next((note.removeprefix(_OPENING) for note in notes if note.startswith(_OPENING)), None)


def layer_in(notes: Sequence[str]) -> str | None:
    """Return the layer that the notes name, if they do."""
    return f"/{part_in(notes)}".partition("/layers/")[2] or None
