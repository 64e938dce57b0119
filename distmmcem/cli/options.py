"""Groups of options that several commands share, and what they stand for."""

import csv
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from distmmcem.report.progress import Progress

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


def showing_progress(given: dict[str, Any]) -> "Progress":
    """Removes the `progress` option from `given`."""
    from distmmcem.report.progress import Progress

    show = given.pop("progress")
    return Progress("auto" if show is None else show)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """What the user set. The defaults are the library's."""
    return {name: value for name, value in options.items() if value is not None}
