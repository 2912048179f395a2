"""Arithmetic that fits a job into its memory limit before anything is read."""
