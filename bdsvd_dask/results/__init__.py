"""The result of a run: its type, its wording and its file."""
