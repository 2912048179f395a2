"""Loops compiled by Numba, whose failures cost only time. Import this late: it takes 0.5 s."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba

logger = logging.getLogger(__name__)

Loop = Callable[..., None]


class Kernel:
    """A loop compiled with Numba's cache, else without it, else replaced by its `plain` form.

    Compiling and caching fail before the loop starts, so the next form finds `out` untouched.
    """

    def __init__(self, loop: Loop | None, plain: Loop | None = None) -> None:
        self.plain = plain
        self.forms: list[Loop] = [plain] if plain else []
        if loop:
            compiled: Callable[..., Any] = partial(
                numba.njit, loop, nogil=True, fastmath=True, error_model="numpy"
            )
            self.forms.insert(0, compiled())
            with suppress(RuntimeError):  # no folder for the cache is writable
                self.forms.insert(0, compiled(cache=True))

    def __call__(self, *arguments: Any) -> None:
        """Run the best form that works."""
        while len(forms := self.forms) > 1:
            try:
                return forms[0](*arguments)
            except Exception as error:  # a damaged cache can upset any layer of unpickling
                self.forms = forms[1:]
                with suppress(Exception):  # this empties the cache, for the next run's sake
                    forms[0].recompile()  # type: ignore[attr-defined]
                if forms[1] is self.plain:
                    logger.warning("This run will be slow, as Numba failed: %s", error)
        return forms[0](*arguments)
