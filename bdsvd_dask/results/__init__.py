"""The result of a run: its type, its wording, its file and its assembly."""
