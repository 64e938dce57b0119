"""The library's messages in the command line's terms."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, TypeVar

import click

from distmmcem.common.options import OPTIONS
from distmmcem.errors import printable

if TYPE_CHECKING:
    from distmmcem.common.arrays import Json

Described = TypeVar("Described", bound="Json")

_FLAGS = {
    **{name: option.flag for name, option in OPTIONS.items() if "_" in name and option.flag},
    "covariance_types": "--covariance",
    "skip_rows": "--skip-rows",
    "feature_dim": "--feature-dim",
    "missing_values": "--missing-values",
    "storage_options": "--storage-option",
    "sample_weight": "--weights",
}
_SWITCHES = {
    "where=": "--only",
    "header=True": "--header",
    "header=False": "--no-header",
    "prior='default'": "--prior",
    "noise=True": "--noise",
    "effort='thorough'": "--effort thorough",
    "n_factors='auto'": "--factors auto",
    "robust='rows'": "--robust rows",
    "robust='cells'": "--robust cells",
    "n_factors=None": "--factors none",
    "resolution=None": "--resolution none",
}
_PLAIN = ["columns", "variable", "mask", "delimiter", "decimal", "encoding", "header", "exclude", "bounds", "ordered"]
_PLAIN += ["forget"]
_PLAIN += [name for name, option in OPTIONS.items() if option.flag == f"--{name}"]
# Quoted text is the user's, and stays as it is.
_NAMES = "|".join([*_FLAGS, *(f"{name}(?==)" for name in _PLAIN)])
_QUOTED = r"(?<!\w)'[^']*'" + '|"[^"]*"'
_ARGUMENT = re.compile(rf"""{_QUOTED}|(?<![\w/.])({_NAMES})(?![\w/])(=?)""")


def for_terminal(message: str) -> str:
    """It advises only flags that the running command has."""

    def as_flag(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        has_value = match[2] and message[match.end() : match.end() + 1] not in ("", " ", ".", ",", ";")
        return _FLAGS.get(match[1], f"--{match[1]}") + (" " if has_value else "")

    flags = _flags_of_command()
    for argument, flag in _SWITCHES.items():
        message = message.replace(argument, flag)
    lines = _ARGUMENT.sub(as_flag, message).splitlines()
    return "\n".join(printable(line if flags is None else _only_with(line, flags)) for line in lines)


def _flags_of_command() -> set[str] | None:
    if (context := click.get_current_context(silent=True)) is None:
        return None
    root = context.find_root()
    command = getattr(root.command, "commands", {}).get(root.invoked_subcommand)
    return command and {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}


def _only_with(line: str, flags: Collection[str]) -> str:
    """Remedies follow the first sentence, as lists of alternatives. Those that need other flags are left out."""

    def is_possible(text: str) -> bool:
        return all(flag in flags for flag in re.findall(rf"{_QUOTED}|(?<!\S)(--[a-z][a-z-]*)", text) if flag)

    def narrowed(sentence: str) -> str:
        if is_possible(sentence) or "`" in sentence:  # which is another command's line
            return sentence
        clauses = re.split(r"[,;] (?:or )?(?=(?:[^']*'[^']*')*[^']*$)", sentence.removesuffix("."))
        condition = [clauses.pop(0)] if clauses[0].startswith(("If ", "To ", "For ")) else []
        kept = [
            " or ".join(filter(is_possible, each.split(" or ")))
            for each in clauses
            if is_possible(each.split(" or ")[0])
        ]
        text = ", ".join([*condition, *kept[:-1], "or " * (len(kept) > 1) + kept[-1]]) if kept else ""
        return text and f"{text[0].upper()}{text[1:]}."

    first, *others = re.split(r"(?<=\.) (?=[A-Z]|--)", line)
    return " ".join(filter(None, [first, *map(narrowed, others)]))


def in_flags(summary: Described) -> Described:
    """A mixture's or a classifier's, with the remedies in its notes as flags."""
    for each in summary.get("mixtures", [summary]):
        each["notes"] = list(map(for_terminal, each["notes"]))
    return summary
