"""The module tree as a result keeps it, and what can be had from it without the data."""
