"""The library's messages in the command line's terms."""

import re
from typing import TYPE_CHECKING, TypeVar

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
_PLAIN += [name for name, option in OPTIONS.items() if option.flag == f"--{name}"]
# Quoted text is the user's, and stays as it is.
_NAMES = "|".join([*_FLAGS, *(f"{name}(?==)" for name in _PLAIN)])
_ARGUMENT = re.compile(rf"""(?<!\w)'[^']*'|"[^"]*"|(?<![\w/.])({_NAMES})(?![\w/])(=?)""")


def for_terminal(message: str) -> str:
    def as_flag(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        has_value = match[2] and message[match.end() : match.end() + 1] not in ("", " ", ".", ",", ";")
        return _FLAGS.get(match[1], f"--{match[1]}") + (" " if has_value else "")

    for argument, flag in _SWITCHES.items():
        message = message.replace(argument, flag)
    return "\n".join(map(printable, _ARGUMENT.sub(as_flag, message).splitlines()))


def in_flags(summary: Described) -> Described:
    """A mixture's or a classifier's, with the remedies in its notes as flags."""
    for each in summary.get("mixtures", [summary]):
        each["notes"] = list(map(for_terminal, each["notes"]))
    return summary
