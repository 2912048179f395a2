"""Passes over chunks, operators, the memory plan, workers and checkpoints."""
