"""Groups of options that several commands share, and what they stand for."""

import csv
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import click

from distmmcem.common.names import name_or_position
from distmmcem.report import progress as display

Command = TypeVar("Command", bound=Callable[..., object])
Given = dict[str, Any]
"""A command's options by name, as click hands them over."""
_Callback = Callable[[click.Context, click.Parameter, str | None], object]


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def add(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return add


def split_list(text: str | None) -> list[str] | None:
    """'a, b,"c,d"' is three items."""
    return None if text is None else [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [])]


def listing(
    *names: str, callback: _Callback = lambda context, parameter, text: text, **more: Any
) -> Callable[[Command], Command]:
    """An option for items with commas between them. Given several times, it has the items of all."""

    def joined(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> object:
        return callback(context, parameter, ",".join(texts) if texts else None)

    return click.option(*names, multiple=True, callback=joined, **more)


def method(default: str) -> Callable[[Command], Command]:
    choices = click.Choice(["mmcem2", "mmcem1", "exact"])
    return click.option("--method", type=choices, help=f"The E-step. [default: {default}]")


def sizes(text: str) -> Callable[[Command], Command]:
    return listing("-g", "--components", "n_components", metavar="RANGE", callback=_as_sizes, help=text)


def _as_sizes(context: click.Context, parameter: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    spans = [re.fullmatch(r"(\d{1,4})(?:(?:-|:|\.\.)(\d{1,4}))?", part) for part in split_list(text) or [""]]
    if not all(span and int(span[1]) <= int(span[2] or span[1]) for span in spans):
        raise click.BadParameter(f"{text!r} is not like 1-9 or 2,4,8.")
    return [size for span in spans if span for size in range(int(span[1]), int(span[2] or span[1]) + 1)]


def _whole_or_auto(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a valid integer, nor auto.") from None


def _as_resolution(context: click.Context, parameter: click.Parameter, text: str | None) -> object:
    try:
        if text is None or text.lower() in ("auto", "none"):
            return text and text.lower()
        if "=" not in text:
            return float(text)
        return {name: float(step) for name, _, step in (part.rpartition("=") for part in split_list(text) or ())}
    except ValueError:
        raise click.BadParameter(f"{text!r} is not auto, none, a step such as 0.1, or like age=1,height=0.5.") from None


def as_intervals(text: str) -> dict[str, tuple[float | None, float | None]]:
    """A=LOW:HIGH, several times. An end may be blank."""
    pairs = {name: ends.split(":") for name, ends in (part.rsplit("=", 1) for part in split_list(text) or [""])}
    return {name: (float(low) if low else None, float(high) if high else None) for name, (low, high) in pairs.items()}


def _as_categorical(context: click.Context, parameter: click.Parameter, text: str | None) -> object:
    return text if text in (None, "auto") else list(map(name_or_position, split_list(text) or ()))


def _as_scales(context: click.Context, parameter: click.Parameter, text: str | None) -> object:
    if text in (None, "auto"):
        return text
    parts = [part.rpartition("=") for part in split_list(text) or [""]]
    if not all(name and kind in ("log", "asinh", "power") for name, _, kind in parts):
        raise click.BadParameter(f"{text!r} is not auto, or like income=log,balance=asinh,weight=power.")
    return {name: kind for name, _, kind in parts}


def _as_limits(context: click.Context, parameter: click.Parameter, text: str | None) -> object:
    try:
        return None if text is None else as_intervals(text)
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not like lead=0.5:,age=:90 or, for cells such as <0.5, lead=:."
        ) from None


COLUMN_KINDS = ("categorical", "scales", "censored")
categorical = listing(
    "--categorical",
    metavar="A,B",
    callback=_as_categorical,
    help="Columns of categories, or auto for those of text and of true or false.",
)
column_kinds = together(
    categorical,
    listing(
        "--scales", metavar="A=log", callback=_as_scales, help="Fit columns on a log, asinh or power scale; or auto."
    ),
    listing(
        "--censored",
        metavar="A=LOW:HIGH",
        callback=_as_limits,
        help="Detection limits: a value at or past one means at least that far. An end may be blank.",
    ),
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
progress = click.option(
    "--progress/--no-progress", default=None, help="Show progress on standard error. [default: in a terminal]"
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
seed = click.option("--seed", "random_state", type=int, help="One seed gives one result. [default: random]")
weights = click.option("--weights", metavar="COLUMN", help="The rows' weights.")
weight_kind = click.option(
    "--weight-kind",
    type=click.Choice(["frequency", "survey"]),
    help="Counts, or sampling weights. [default: frequency]",
)
clustering = together(
    click.option(
        "--labels", metavar="COLUMN", help="Known components: names, or numbers from 0. Blank or -1 is unknown."
    ),
    click.option("--noise", is_flag=True, help="Add a uniform component for outliers, with label -1."),
    click.option("--bootstrap", type=click.IntRange(2), metavar="N", help="Find standard errors from N replicates."),
    click.option("--init", type=click.Choice(["auto", "complete_cases"]), help="The start. [default: auto]"),
    method("mmcem2"),
)
fitting = together(
    click.option("--draws", "n_draws", type=int, help="Monte Carlo draws for each row. [default: 10]"),
    click.option(
        "--warmup",
        "n_warmup",
        type=_whole_or_auto,
        metavar="N",
        help="Monte Carlo iterations on all rows before any stop. [default: auto, which is 10 on small tables]",
    ),
    click.option("--patience", type=int, help="Iterations without improvement before the stop. [default: 1]"),
    click.option("--tol", type=float, help="The gain in log-likelihood per row that counts. [default: 1e-6]"),
    click.option("--max-iter", type=int, help="The most iterations. [default: 1000]"),
    click.option("--starts", "n_init", type=int, help="The number of candidate starts. [default: automatic]"),
    click.option("--missingness", metavar="KIND", help="ignorable, mnarz or mnarzj. [default: ignorable]"),
    click.option("--prior", flag_value="default", help="Keep components from collapsing with a conjugate prior."),
    click.option("--equal-weights", is_flag=True, help="Give all components, or classes, one weight."),
    listing(
        "--resolution",
        metavar="STEP",
        callback=_as_resolution,
        help="The values' step: a number, A=STEP,B=STEP, or none for plain maximum likelihood. [default: auto]",
    ),
    column_kinds,
    weights,
    weight_kind,
    seed,
    click.option(
        "--memory",
        type=click.Choice(["auto", "resident", "disk", "stream"]),
        help="Keep the data in memory or on local disk, or read it on every pass. [default: auto]",
    ),
    click.option("--checkpoint", metavar="FILE", help="Save the state here, and resume from it if it exists."),
    progress,
)


def model_and_data(paths: tuple[str, ...]) -> tuple[str | None, str]:
    """Of the arguments [MODEL] DATA."""
    if len(paths) > 2:
        raise click.UsageError(f"Got unexpected extra arguments ({' '.join(paths[2:])})")
    if len(paths) == 1 and paths[0].lower().endswith(".json"):
        raise click.UsageError("Missing argument 'DATA'.")
    return (None, paths[0]) if len(paths) == 1 else (paths[0], paths[1])


def showing_progress(given: Given) -> AbstractContextManager[None]:
    """Removes the `progress` option from `given`."""
    show = given.pop("progress")
    return display.showing_progress("auto" if show is None else show)


def given(options: Given) -> Given:
    """What the user set. The defaults are the library's."""
    given = {name: value for name, value in options.items() if value is not None}
    return given | {"resolution": None} if given.get("resolution") == "none" else given
