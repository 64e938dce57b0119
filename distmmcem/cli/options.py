"""Groups of options that several commands share, and what they stand for."""

import csv
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import click

from distmmcem.common.names import name_or_position
from distmmcem.common.options import OPTIONS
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


def flag(name: str, declare: Callable[..., Any] = click.option, **more: Any) -> Callable[[Command], Command]:
    """For one of the library's options. What is not given stays None, so that the library's default holds."""
    option = OPTIONS[name]
    default = more.pop("shown", option.default)
    if option.choices:
        more["type"] = click.Choice(option.choices)
    elif type(default) in (int, float):
        more["type"] = type(default)
    text = option.help + f" [default: {default}]" * bool(default)
    return cast(Callable[[Command], Command], declare(option.flag, name, help=text, **more))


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


def _as_factors(context: click.Context, parameter: click.Parameter, text: str | None) -> object:
    try:
        items = [item if item == "none" else _whole_or_auto(item) for item in split_list(text and text.lower()) or ()]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number of factors, auto or none.") from None
    return [None if item == "none" else item for item in items] if len(items) > 1 else next(iter(items), None)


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
categorical = flag("categorical", listing, metavar="A,B", callback=_as_categorical)
column_kinds = together(
    categorical,
    flag("scales", listing, metavar="A=log", callback=_as_scales),
    flag("censored", listing, metavar="A=LOW:HIGH", callback=_as_limits),
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
weights = click.option("--weights", metavar="COLUMN", help="The rows' weights.")
progress, seed = flag("progress", default=None), flag("random_state", type=int)
weight_kind, effort = flag("weight_kind"), flag("effort")
factors = flag("n_factors", listing, metavar="N", callback=_as_factors)
robust = flag("robust", type=click.Choice(["rows", "cells"]))
covariance = flag("covariance_type", metavar="MODEL")
clustering = together(
    click.option(
        "--labels", metavar="COLUMN", help="Known components: names, or numbers from 0. Blank or -1 is unknown."
    ),
    flag("noise", is_flag=True),
    click.option("--bootstrap", type=click.IntRange(2), metavar="N", help="Find standard errors from N replicates."),
    flag("init"),
    flag("method"),
)
fitting = together(
    factors,
    robust,
    effort,
    flag("n_draws"),
    flag("n_warmup", type=_whole_or_auto, metavar="N"),
    *map(flag, ("patience", "tol", "max_iter")),
    flag("n_init", type=int),
    flag("missingness", metavar="KIND"),
    flag("prior", flag_value="default"),
    flag("equal_weights", is_flag=True),
    flag("resolution", listing, metavar="STEP", callback=_as_resolution),
    column_kinds,
    weights,
    weight_kind,
    seed,
    flag("memory"),
    flag("checkpoint", metavar="FILE"),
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
    return given | {name: None for name in ("resolution", "n_factors") if given.get(name) == "none"}
