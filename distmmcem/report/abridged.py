"""Tables and notes cut to a length that can be read, however many columns the data has."""

import re
from collections.abc import Iterable

import pandas as pd

_MOST_ROWS = 200
_FIRST_ROWS = 40
_MOST_ALIKE = 3
_PARTICULARS = re.compile(r"""'[^']*'|"[^"]*"|[-+\d.,]+""")


def first_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """All of a short table. Of a long one the top, and a line that says so."""
    if len(frame) <= _MOST_ROWS:
        return frame, []
    return frame.head(_FIRST_ROWS), [f"The first {_FIRST_ROWS} of {len(frame):,} lines are shown."]


def few_of_a_kind(notes: Iterable[str]) -> list[str]:
    """Notes are of a kind if they open with the same words, names and numbers aside."""
    kinds: dict[tuple[str, ...], list[str]] = {}
    for note in notes:
        kinds.setdefault(tuple(_PARTICULARS.sub("", note).split()[:4]), []).append(note)
    shown = []
    for alike in kinds.values():
        more = f"There are {len(alike) - _MOST_ALIKE:,} more notes like the last. The model's notes_ has them all."
        shown += alike if len(alike) <= _MOST_ALIKE + 1 else [*alike[:_MOST_ALIKE], more]
    return shown
