"""Lazy arrays: building them, spilling them to disk and cutting them into other chunks."""
