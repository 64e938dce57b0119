"""How the lower layers tell of their progress, without knowing what displays it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class Progress(Protocol):
    def stage(self, name: str) -> None: ...
    def iteration(self, count: int, log_likelihood: float) -> None: ...


class _Silence:
    def stage(self, name: str) -> None:
        pass

    def iteration(self, count: int, log_likelihood: float) -> None:
        pass


_LISTENER: ContextVar[Progress | None] = ContextVar("progress", default=None)


def current_progress() -> Progress:
    """Whoever listens to the work under way in this thread."""
    return _LISTENER.get() or _Silence()


@contextmanager
def reporting_to(listener: Progress) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
