"""Groups of options that several commands share, and what they stand for."""

import csv
import json
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from distmmcem.io.table import Table

Command = TypeVar("Command", bound=Callable[..., Any])


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def add(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return add


def split_list(text: str | None) -> list[str] | None:
    """'a, b,"c,d"' is three items."""
    return None if text is None else [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [])]


overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
progress = click.option(
    "--progress/--no-progress", default=None, help="Show progress on standard error. [default: in a terminal]"
)
data = together(
    click.option("--columns", metavar="A,B", help="The columns to use, by name or by position from 0."),
    click.option("--variable", help="The variable that holds all the columns, if the store has several."),
    click.option("--feature-dim", help="The dimension along which the columns lie."),
    click.option("--mask", help="A boolean variable of the store, true where a cell is missing."),
    click.option("--missing-values", metavar="A,B", multiple=True, help="Codes for a missing value, such as -999."),
    click.option("--storage-option", metavar="KEY=VALUE", multiple=True, help="For a URL; repeatable."),
)
fitting = together(
    click.option("--method", type=click.Choice(["mmcem2", "mmcem1", "exact"]), help="The E-step. [default: mmcem2]"),
    click.option("--draws", "n_draws", type=int, help="Monte Carlo draws for each row. [default: 10]"),
    click.option("--warmup", "n_warmup", type=int, help="Monte Carlo iterations before any stop. [default: 10]"),
    click.option("--patience", type=int, help="Iterations without improvement before the stop. [default: 1]"),
    click.option("--tol", type=float, help="The gain in log-likelihood per row that counts. [default: 1e-6]"),
    click.option("--max-iter", type=int, help="The most iterations. [default: 1000]"),
    click.option("--init", type=click.Choice(["auto", "complete_cases"]), help="The start. [default: auto]"),
    click.option("--starts", "n_init", type=int, help="The number of candidate starts. [default: automatic]"),
    click.option("--seed", "random_state", type=int, help="One seed gives one fit. [default: random]"),
    click.option(
        "--memory",
        type=click.Choice(["auto", "resident", "stream"]),
        help="Keep the data in memory, or read it on every pass. [default: auto]",
    ),
    click.option("--checkpoint", metavar="FILE", help="Save the state here, and resume from it if it exists."),
    progress,
)


def take_table(source: str, options: dict[str, Any]) -> "Table":
    """Open the data, removing the `data` options from `options`."""
    from distmmcem.io.sources import open_table

    columns, feature_dim = split_list(options.pop("columns")), options.pop("feature_dim")
    return open_table(
        source,
        None if columns is None else [_name_or_position(column) for column in columns],
        options.pop("variable"),
        None if feature_dim is None else _name_or_position(feature_dim),
        options.pop("mask"),
        [code for codes in options.pop("missing_values") for code in split_list(codes) or ()],
        storage_options=dict(map(_storage_option, options.pop("storage_option"))) or None,
    )


def given(options: dict[str, Any]) -> dict[str, Any]:
    """What the user set. The defaults are the library's."""
    return {name: value for name, value in options.items() if value is not None}


def _name_or_position(text: str) -> str | int:
    """A number is still tried as a name first."""
    return int(text) if text.isascii() and text.isdigit() and str(int(text)) == text else text


def _storage_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise click.UsageError("--storage-option takes KEY=VALUE, such as anon=true.")
    if value in ("true", "false") or value.startswith("{"):
        with suppress(ValueError):
            return key, json.loads(value)
    return key, value
