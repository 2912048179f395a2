"""The steps of a run, which join the reader, the engine and the method."""
