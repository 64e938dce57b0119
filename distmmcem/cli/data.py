"""The options that say how to read DATA, and the choice of columns when the user names none."""

import json
import logging
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli.options import Given, listing, split_list, together
from distmmcem.common.names import name_or_position
from distmmcem.io.places.addresses import local_path

if TYPE_CHECKING:
    from distmmcem.engine.rows import Rows
    from distmmcem.interface.arguments import Fitted
    from distmmcem.io.options import ReadOptions
    from distmmcem.io.table.table import Table

logger = logging.getLogger("distmmcem")

columns = together(
    listing("--columns", metavar="A,B", help="The columns to use, by name or by position from 0."),
    listing("--exclude", metavar="A,B", help="Columns to leave out."),
)


def _with_storage(command: Callable[..., object]) -> Callable[..., object]:
    """--storage-option is for DATA and for the command's other URLs of that kind, or for all if DATA is local."""

    @wraps(command)
    def run(**given: Any) -> object:
        from distmmcem.io.places.place import using_storage

        source, storage = (
            given["source"] if "source" in given else given["paths"][-1],
            dict(map(_storage_option, given["storage_option"])),
        )
        texts = [each for value in given.values() for each in (value if isinstance(value, tuple) else [value])]
        others = [text for text in texts if isinstance(text, str) and local_path(text) is None]
        is_local = local_path(source) is not None
        with using_storage(storage or None, "" if is_local else source.partition("://")[0]):
            return command(**given | ({"storage_option": ()} if is_local and others else {}))

    return run


reading = together(
    _with_storage,
    click.option("--variable", help="The variable that holds all the columns, or a workbook's sheet."),
    click.option("--feature-dim", help="The dimension along which the columns lie."),
    click.option("--mask", help="A boolean variable of the store, true where a cell is missing."),
    click.option(
        "--missing-values",
        metavar="A,B",
        multiple=True,
        help="Codes for a missing value, such as -999, or age=99 for one column.",
    ),
    click.option(
        "--storage-option", metavar="KEY=VALUE", multiple=True, help="For URLs, to read or to write; repeatable."
    ),
    click.option("--delimiter", help="Of a text file: one character, tab or space. [default: found out]"),
    click.option("--decimal", type=click.Choice([".", ","]), help="Its decimal mark. [default: found out]"),
    click.option("--encoding", help="Its encoding, such as cp1251. [default: found out]"),
    click.option("--header/--no-header", default=None, help="Whether it names its columns. [default: found out]"),
    click.option("--skip-rows", type=click.IntRange(0), default=0, help="Lines to pass over at its top."),
)


@dataclass(frozen=True)
class Data:
    source: str
    options: "ReadOptions"

    @classmethod
    def take(cls, source: str, given: Given) -> "Data":
        """Removes the options of `columns` and `reading` from `given`."""
        from distmmcem.io.options import TextOptions
        from distmmcem.io.source import make_options

        names, feature_dim = split_list(given.pop("columns", None)), given.pop("feature_dim")
        options = make_options(
            None if names is None else [name_or_position(name) for name in names],
            given.pop("variable"),
            None if feature_dim is None else name_or_position(feature_dim),
            given.pop("mask"),
            [code for text in given.pop("missing_values") for code in _codes(text)],
            dict(map(_storage_option, given.pop("storage_option"))) or None,
            TextOptions(*map(given.pop, ("delimiter", "decimal", "encoding", "header", "skip_rows"))),
            map(name_or_position, split_list(given.pop("exclude", None)) or ()),
            given.get("categorical"),
            map(name_or_position, given.get("censored") or ()),
        )
        return cls(source, options)

    def numeric(self, spared: Sequence[str] = (), to_fit: bool = False) -> "Table":
        """The columns that were named, or else all that hold numbers, or any categories, and are not `spared`."""
        from distmmcem.io.columns.kinds import Kind
        from distmmcem.io.source import read_source

        table = read_source(self.source, replace(self.options, lenient=True, spared=spared, any_width=not to_fit))
        kinds = set(table.left_out.values()) if to_fit else set()
        remedy = " --categorical auto uses categories." * bool(
            kinds & {Kind.TEXT, Kind.CATEGORIES, Kind.ORDERED, Kind.TRUTHS} and not self.options.categorical
        )
        remedy += " --censored COLUMN=: uses limits." * (Kind.LIMITS in kinds)
        _say_left_out(dict(table.left_out), remedy)
        return replace(table, left_out={}) if to_fit else table

    def fittable(self, table: "Table") -> "Table":
        """Unless the user chose the columns: without useless ones, and with warnings about others.

        A file of rows carries what is left out into its outputs. So a constant column without holes is useless there,
        and new files need not have it. Any other is the model's to pass through.
        """
        from distmmcem.io.table.table import TabularLayout
        from distmmcem.report.inspection import Inspection

        if self.options.columns is not None or 0 in table.shape:
            return table
        inspection = Inspection.of(table)
        for suspicion in inspection.suspicions():
            logger.warning("%s", suspicion)
        is_whole = dict(zip(inspection.names, inspection.missing_shares == 0, strict=True))
        useless = {
            name: kind
            for name, kind in inspection.useless().items()
            if kind == "empty" or (is_whole[name] and isinstance(table.layout, TabularLayout))
        }
        if len(useless) in (0, table.shape[1]):  # with none left, the fit says what is wrong
            return table
        _say_left_out(useless)
        return table.without(*useless)

    def weighted(self, table: "Table", name: str | None, keep: bool = False) -> "Rows":
        """With this column as weights, lazy if the source is. The table loses it, unless it is to `keep` it."""
        from distmmcem.engine.blocks import as_vector
        from distmmcem.engine.rows import Rows

        if name is None:
            return Rows(table)
        alone = self.others([name])
        return Rows(table if keep else table.without(str(alone.labels[0])), as_vector(alone.cells))

    def others(self, names: Sequence[str]) -> "Table":
        """Some columns, whichever are fitted."""
        from distmmcem.io.source import read_source

        options = replace(self.options, exclude=(), categorical=(), censored=(), ordered=None)
        table = read_source(self.source, replace(options, columns=list(map(name_or_position, names))))
        if table.sides is not None:
            raise ValueError(
                f"Column {table.labels[table.sides.columns[0]]!r} has limits such as <0.5, and needs numbers."
            )
        return table

    def for_model(self, fit: "Fitted") -> "Table":
        from distmmcem.interface.arguments import table_for

        return table_for(fit, self.source, "the model", self.options)


def _say_left_out(kinds: dict[str, str], remedy: str = "") -> None:
    from distmmcem.io.columns.kinds import describe_kinds

    if kinds:
        logger.info("Leaving out %s.%s", describe_kinds(kinds), remedy)


def _codes(text: str) -> list[str | dict[str | int, str]]:
    """CODE or COLUMN=CODE, several times. <=5 is a code."""
    codes: list[str | dict[str | int, str]] = []
    for item in split_list(text) or ():
        if pair := re.fullmatch(r"(.*?[^<>!=\s])\s*=\s*(.+)", item):
            codes.append({name_or_position(pair[1]): pair[2]})
        elif codes and isinstance(last := codes[-1], dict):
            raise click.UsageError(
                f"--missing-values {text}: {item} could be for one column or for all. Write {next(iter(last))}={item}, "
                "or put it first."
            )
        else:
            codes.append(item)
    return codes


def _storage_option(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise click.UsageError("--storage-option takes KEY=VALUE, such as anon=true.")
    if value in ("true", "false") or value.startswith("{"):
        with suppress(ValueError):
            return key, json.loads(value)
    return key, value
