"""Checks for samples that fake or hide modules."""
