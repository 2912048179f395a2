"""The errors that a user can act on. The command line prints them without a traceback."""

from __future__ import annotations

import importlib
import inspect
import os
import warnings
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class BdsvdError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(BdsvdError, ValueError):
    """The data or an option cannot be used as given."""


class BudgetError(InputError):
    """The job cannot run within its memory limit."""


class CheckpointError(InputError):
    """A checkpoint is damaged, or belongs to other data or options."""


class ReadError(BdsvdError, OSError):
    """Storage kept failing to deliver a part of the matrix."""


class WriteError(BdsvdError, OSError):
    """An output could not be written."""


class WorkerError(BdsvdError, RuntimeError):
    """The cluster could not finish a task."""


class MissingExtraError(BdsvdError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}. Install it by running "
            f'pip install ".[{extra}]" in your copy of bdsvd-dask.'
        ) from error


def warn(message: str) -> None:
    """Issue a warning that points at the caller's line, however deep in the package we are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
