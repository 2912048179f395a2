"""The subcommands. Each module here is one, and imports nothing heavy until it runs.

A module defines ``NAME``, ``HELP``, ``EXAMPLE``, ``add_arguments(parser)`` and ``run(arguments)``.
"""
