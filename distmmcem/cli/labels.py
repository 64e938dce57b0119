"""The column that `--labels` names."""

import logging
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from distmmcem.analysis.exports import conversion
from distmmcem.engine.row_checks import MOST_COMPONENTS
from distmmcem.engine.rows import ClassNames
from distmmcem.errors import listed
from distmmcem.interface.arguments import NamedLabels
from distmmcem.io.codes import codes_in
from distmmcem.io.columns.numbers import missing_words
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.table.levels import as_frame
from distmmcem.io.table.rows import Array, some_columns
from distmmcem.io.table.table import Table, TabularLayout
from distmmcem.io.write.results import Span


def take_classes(table: Table, name: str, unlabeled: str | None) -> tuple[Table, np.ndarray, np.ndarray]:
    """The table without the column, its sorted classes, and each row's place among them or -1, in two bytes a row."""
    column, rest = _column(table, name)
    declared = codes_in(table.origin[1].missing_values if table.origin else (), name)
    words = missing_words(declared)
    numbers: dict[str, int] = {}
    parts = []
    for batch in column:
        codes, values = pd.factorize(batch)
        texts = [value.decode() if isinstance(value, bytes) else str(value) for value in values]
        seen = [numbers.setdefault(text.strip(), len(numbers)) for text in texts]
        if len(numbers) > 2 * MOST_COMPONENTS:
            raise ValueError(f"Column {name!r} has over {MOST_COMPONENTS:,} different values. Is it a measurement?")
        parts.append(np.array([*seen, -1], np.int16)[codes])

    unknown = {*declared, *([] if unlabeled is None else [unlabeled, _as_number(unlabeled)])} - {None}
    known = [text for text in numbers if text.lower() not in words and not {text, _as_number(text)} & unknown]
    if not known:
        raise ValueError(f"Column {name!r} has no labels: every value in it is missing.")
    numeric = all(_as_number(text) is not None for text in known)
    classes, places = np.unique(
        np.array([_as_number(text) if numeric else text for text in known]), return_inverse=True
    )
    renumbered = np.full(len(numbers) + 1, -1, np.int16)
    renumbered[[numbers[text] for text in known]] = places
    labels = renumbered[np.concatenate(parts)]
    logging.getLogger("distmmcem").info(
        "%s of %s rows have a label in %r: %s.",
        f"{(labels >= 0).sum():,}",
        f"{len(labels):,}",
        name,
        listed(classes.tolist()),
    )
    return rest, classes, labels


def take_labels(table: Table, name: str, unlabeled: str | None) -> tuple[Table, NamedLabels]:
    """Numbers are the components themselves. Text is numbered in sorted order, and keeps its names."""
    rest, classes, labels = take_classes(table, name, unlabeled)
    if classes.dtype.kind == "U":
        return rest, NamedLabels(labels, ClassNames(tuple(classes.tolist()), name))
    if classes[0] < -1 or classes[-1] >= MOST_COMPONENTS:
        raise ValueError(
            f"Column {name!r} holds {listed(classes.tolist())}. Number the components from 0, or use text."
        )
    return rest, NamedLabels(np.append(classes, -1).astype(np.int16)[labels])


def _column(table: Table, name: str) -> tuple[Iterator["pd.Series | np.ndarray"], Table]:
    names, layout = list(map(str, table.labels)), table.layout
    others = layout.names if isinstance(layout, TabularLayout | GridLayout) else []
    rest = table.without(name)
    if name in others and isinstance(layout, TabularLayout | GridLayout):
        return (frame[name] for frame in layout.records([name])), rest
    if name not in names:
        raise ValueError(
            f"There is no column {name!r} of labels. Choose from: {listed(dict.fromkeys([*others, *names]), 30)}."
        )
    position = names.index(name)
    alone = conversion(Table(some_columns(table.cells, [position])), None)
    batches = (batch["data"][:, 0] for batch in alone.batches(Span(range(table.shape[0]))))
    if position in table.levels:
        return (as_frame(batch[:, None], [name], {0: table.levels[position]})[name] for batch in batches), rest
    return batches, rest


def _as_number(text: str) -> int | None:
    """Only a whole number is a label; 1.5 and 007 are names."""
    return int(whole[1]) if (whole := re.fullmatch(r"(0|-?[1-9]\d{0,17})([.,]0*)?", text)) else None


def known_components(table: Table, name: str, classes: tuple[str, ...]) -> Array:
    """For a fitted model, whose first components may have the names `classes`."""
    values, (found, _) = take_labels(table, name, "-1")[1]
    if unknown := [each for each in found if each not in classes]:
        raise ValueError(
            f"Column {name!r} holds {listed(unknown)}, which the model has no component for. Use "
            f"{listed(classes) or 'numbers from 0'}, and leave a cell blank where the class is not known."
        )
    return np.array([*map(classes.index, found), -1], np.int16)[values] if found else values
