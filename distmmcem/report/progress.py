"""One line of progress on standard error, in a terminal or a notebook."""

import math
import sys
import threading
from contextvars import ContextVar, Token
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.3
_CURRENT: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """`show` is True, False or "auto": in terminals and notebooks, once the work has taken a moment.

    Inside `with`, it is what `current_progress` returns, and its clock runs however long a step takes.
    """

    def __init__(self, show: object) -> None:
        if not (isinstance(show, bool) or (isinstance(show, str) and show == "auto")):
            raise ValueError(f"Unknown progress {show!r}. Choose one of 'auto', True, False.")
        self._always = show is True
        self.shown = self._always or (show == "auto" and _has_audience())
        self._entries: list[Token[Progress | None]] = []
        self._stage = ""
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if self.shown and not self._entries:
            delay = 0 if self._always else _QUIET_SECONDS
            self._bar = tqdm(bar_format="[{elapsed}] {desc}", file=sys.stderr, delay=delay, miniters=0, leave=False)
            self._done = threading.Event()
            self._clock = threading.Thread(target=self._keep_time, daemon=True)
            self._clock.start()
        self._entries.append(_CURRENT.set(self))
        return self

    def __exit__(self, *error: object) -> None:
        _CURRENT.reset(self._entries.pop())
        if self._bar is not None and not self._entries:
            self._done.set()
            self._clock.join()
            self._bar.close()
            self._bar = None

    def stage(self, name: str) -> None:
        self._stage = name
        self._write(name)

    def iteration(self, count: int, log_likelihood: float) -> None:
        if math.isfinite(log_likelihood):
            self._write(f"{self._stage}: iteration {count}, log-likelihood {log_likelihood:,.2f}")

    def _write(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=self._always)

    def _keep_time(self) -> None:
        while not self._done.wait(_REDRAW_SECONDS):
            self._bar.update(0)


def current_progress() -> Progress:
    """That of the work under way, else a new one."""
    return _CURRENT.get() or Progress("auto")


def choose_progress(show: object) -> Progress:
    return current_progress() if isinstance(show, str) and show == "auto" else Progress(show)


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
