"""Where tasks run, and how a run is stopped and resumed."""
