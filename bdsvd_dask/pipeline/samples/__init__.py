"""The check that every run makes for samples that fake or hide modules."""
