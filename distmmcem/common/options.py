"""The one table of the estimator's options. The settings, the flags and the defaults of stored files come from it.

The command line imports this to print its help, so nothing slow may be imported here.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from distmmcem.common.validation import not_negative, one_of, whole_number

METHODS = ("mmcem1", "mmcem2", "exact")
EFFORTS = ("quick", "normal", "thorough")


class Option(NamedTuple):
    default: object
    flag: str = ""  # if the command line has one
    help: str = ""
    choices: tuple[str, ...] = ()
    check: Callable[[str, object], object] | None = None  # a term checks its own options, and `Settings` the starts
    always_stored: bool = False  # the others are left out of a file at their defaults

    def checked(self, name: str, value: object) -> object:
        if self.choices:
            return one_of(name, value, self.choices)
        return value if self.check is None else self.check(name, value)


def _auto_or_whole(name: str, value: object, least: int) -> int | str:
    return one_of(name, value, ("auto",)) if isinstance(value, str) else whole_number(name, value, least)


_stored = partial(Option, always_stored=True)
_count = partial(whole_number, least=1)

OPTIONS = {
    # What is fitted
    "n_components": _stored(1, "--components", "The number of components.", check=_count),
    "covariance_type": _stored("VVV", "--covariance", "EII to VVV, as in mclust."),
    "n_factors": Option(
        None,
        "--factors",
        "For a wide table: the number of factors, auto or none.",
        check=lambda name, value: None if value is None else _auto_or_whole(name, value, 1),
    ),
    "robust": Option(
        None,
        "--robust",
        "Heavy tails: rows, for Student t components, or cells, for t noise beside factors.",
        check=lambda name, value: None if value is None else one_of(name, value, ("rows", "cells")),
    ),
    "missingness": Option("ignorable", "--missingness", "ignorable, mnarz or mnarzj."),
    "prior": Option(None, "--prior", "Keep components from collapsing with a conjugate prior."),
    "noise": Option(False, "--noise", "Add a uniform component for outliers, with label -1."),
    "equal_weights": Option(False, "--equal-weights", "Give all components, or classes, one weight."),
    "resolution": Option(
        "auto", "--resolution", "The values' step: a number, A=STEP,B=STEP, or none for plain maximum likelihood."
    ),
    "fixed": Option((), "--fixed", "Hold these at the start's values: weights, means or covariances."),
    "categorical": Option(
        None, "--categorical", "Columns of categories, or auto for those of text and of true or false."
    ),
    "scales": Option(None, "--scales", "Fit columns on a log, asinh or power scale; or auto."),
    "censored": Option(
        None, "--censored", "Detection limits: a value at or past one means at least that far. An end may be blank."
    ),
    # How
    "method": _stored("mmcem2", "--method", "The E-step.", METHODS),
    "n_draws": _stored(10, "--draws", "Monte Carlo draws for each row.", check=partial(_count, most=10**12)),
    "n_warmup": _stored(
        "auto",
        "--warmup",
        "Monte Carlo iterations on all rows before any stop; auto is 10 on small tables.",
        check=partial(_auto_or_whole, least=0),
    ),
    "patience": _stored(1, "--patience", "Iterations without improvement before the stop.", check=_count),
    "tol": _stored(1e-6, "--tol", "The gain in log-likelihood per row that counts.", check=not_negative),
    "max_iter": _stored(1000, "--max-iter", "The most iterations.", check=_count),
    "init": _stored("auto", "--init", "The start.", ("auto", "complete_cases")),
    "n_init": _stored("auto", "--starts", "The number of candidate starts.", check=partial(_auto_or_whole, least=1)),
    "weights_init": _stored(None),
    "means_init": _stored(None),
    "covariances_init": _stored(None),
    "weight_kind": Option("frequency", "--weight-kind", "Counts, or sampling weights.", ("frequency", "survey")),
    "effort": Option("normal", "--effort", "How much work may go into the search.", EFFORTS),
    # Not part of the settings
    "memory": Option(
        "auto",
        "--memory",
        "Keep the data in memory or on local disk, or read it on every pass.",
        ("auto", "resident", "disk", "stream"),
    ),
    "checkpoint": Option(None, "--checkpoint", "Save the state here, and resume from it if it exists."),
    "progress": Option("auto", "--progress/--no-progress", "Show progress on standard error; auto is in a terminal."),
    "random_state": Option(None, "--seed", "One seed gives one result. Without it, one is drawn."),
}


def defaults_of(*names: str) -> dict[str, object]:
    return {name: OPTIONS[name].default for name in names}


def checked(name: str, options: Mapping[str, object]) -> object:
    """An option that they lack, as an older file does, has its default."""
    return OPTIONS[name].checked(name, options.get(name, OPTIONS[name].default))
