"""One line of progress on standard error, or a widget in a notebook."""

import math
import sys
import time
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 1.0


class Progress:
    """`show` is True, False or "auto": in terminals and notebooks, once the work has taken a moment."""

    def __init__(self, show: object) -> None:
        if not (isinstance(show, bool) or (isinstance(show, str) and show == "auto")):
            raise ValueError(f"Unknown progress {show!r}. Choose one of 'auto', True, False.")
        self._shown = bool(show) and (show is True or _has_audience())
        self._from = time.monotonic() + (0 if show is True else _QUIET_SECONDS)
        self._bar: Any = None
        self._stage = ""

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def stage(self, name: str) -> None:
        self._stage = name
        self._write(name)

    def iteration(self, count: int, log_likelihood: float) -> None:
        if math.isfinite(log_likelihood):
            self._write(f"{self._stage}: iteration {count}, log-likelihood {log_likelihood:,.2f}")

    def _write(self, text: str) -> None:
        if not self._shown or time.monotonic() < self._from:
            return
        if self._bar is None:
            self._bar = tqdm(desc=text, bar_format="[{elapsed}] {desc}", file=sys.stderr)
        self._bar.set_description_str(text)


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
