"""One or several text files, or a sheet, as the parts of one table. Their columns are matched by name."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from distmmcem.errors import listed
from distmmcem.io.columns.numbers import is_two_faced
from distmmcem.io.formats.text.batches import Batch, split_batches
from distmmcem.io.formats.text.dialect import INDEX, Dialect, NoRowsError, find_dialect
from distmmcem.io.formats.text.stream import TextFile
from distmmcem.io.options import TextOptions


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    dialect: Dialect
    batches: Callable[[Dialect, list[int], int], Iterator[Batch]]  # of some columns, with about so many cells in all
    places: Sequence[int | None] = ()  # where it has each of the table's columns


def parts_of(files: list[TextFile], options: TextOptions, missing: frozenset[str]) -> list[Part]:
    """Files without rows are passed over. One that does not show its decimal mark has that of the others."""
    parts, faults = [], []
    for file in files:
        try:
            parts.append(Part(file.name, find_dialect(file, options, missing), partial(split_batches, file)))
        except NoRowsError as error:
            faults.append(str(error))
    if not parts:
        raise ValueError(faults[0])
    shown = {part.dialect.decimal for part in parts if part.dialect.decimal_is_shown}
    if len(shown) == 1:
        return [replace(part, dialect=replace(part.dialect, decimal=min(shown))) for part in parts]
    if shown and (open_ended := [part.name for part in parts if _is_in_doubt(part.dialect)]):
        raise ValueError(f"The files differ in their decimal marks, and {open_ended[0]} could have either. Use one.")
    return parts


def aligned(parts: list[Part]) -> tuple[Sequence[Hashable], list[Part]]:
    """The labels of the table's columns, and the parts with their `places`. Any index comes first."""
    own = [_labels(part.dialect) for part in parts]
    if all(labels == own[0] for labels in own):
        return own[0], [replace(part, places=range(len(own[0]))) for part in parts]
    for part, labels in zip(parts, own, strict=True):
        if part.dialect.names is None or len(set(labels)) < len(labels):
            other = next(each for each, theirs in zip(parts, own, strict=True) if theirs != labels)
            raise ValueError(
                f"{part.name} has the columns {listed(labels)}, which cannot be matched with those of {other.name}. "
                "Give every file a header of distinct names, or narrow the pattern."
            )
    indices = [labels[0] for part, labels in zip(parts, own, strict=True) if part.dialect.has_index]
    together = list(dict.fromkeys([*indices[:1], *(label for labels in own for label in labels)]))
    places = [{label: j for j, label in enumerate(labels)} for labels in own]
    return together, [replace(part, places=list(map(at.get, together))) for part, at in zip(parts, places, strict=True)]


def _labels(dialect: Dialect) -> Sequence[Hashable]:
    if dialect.names is None:
        return range(dialect.width)
    names = [*dialect.names, *[""] * (dialect.width - len(dialect.names))]
    if dialect.has_index:
        names[0] = INDEX if INDEX not in names else f"unnamed_{INDEX}"
    return [name or f"column_{j}" for j, name in enumerate(names)]


def _is_in_doubt(dialect: Dialect) -> bool:
    return not dialect.decimal_is_shown and any(is_two_faced(cell) for cells in dialect.written for cell in cells)
