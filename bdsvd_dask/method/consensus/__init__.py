"""Modules that hold in every one of several cohorts."""
