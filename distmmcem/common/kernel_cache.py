"""Numba's cache of machine code, such that its faults cost only time.

Numba does not sync its files, so a crash can leave them empty. It lets any error in reading or writing through.
"""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, *arguments: object) -> object:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()  # a new index, so that what is now compiled can be saved
            return None

    def save_overload(self, *arguments: object) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def keep_on_disk(compiled: Any) -> None:
    """If there is a place to write."""
    with suppress(RuntimeError, OSError):
        compiled.enable_caching()  # which holds if Numba no longer has the attribute below
        compiled._cache = _ForgivingCache(compiled.py_func)  # noqa: SLF001
