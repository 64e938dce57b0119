"""Whether each chosen column is read as numbers or as levels, is left out, or is refused."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from distmmcem.common.arrays import Levels
from distmmcem.common.progress import current_progress
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.io.codes import EachColumn
from distmmcem.io.columns.census import Census, Censuses
from distmmcem.io.columns.kinds import TEXTUAL, WITH_LEVELS, Kind, are_stray, kind_of_words, require_numeric
from distmmcem.io.columns.numbers import limit_in, marks_of
from distmmcem.io.options import ReadOptions, name_of
from distmmcem.io.table.categories import Category
from distmmcem.io.table.levels import MOST_LEVELS, UNTICKED, Coding, Spelling, look_alikes
from distmmcem.io.table.rows import RowSource
from distmmcem.io.table.values import Batch, Values

_NAMED_BLANKS = 0.5  # with no more, a column that is named as categorical is a constant with holes
_MOST_OWN_LEVELS = 0.9  # of a column's rows; with more levels than that it identifies them


@dataclass(frozen=True, eq=False)
class Stored:
    """What a reader knows of its source's columns, and how to get those at some positions."""

    labels: Sequence[Hashable]
    kinds: Sequence[Kind | None]
    codes: Callable[[list[int]], EachColumn]
    numbers: Callable[[list[int]], RowSource]
    values: Callable[[list[int]], Values]
    first: Callable[[list[int]], Batch] | None = None  # some rows, if `values` would read them all
    decimal: str | None = None  # of a text file. Its `kinds` come from all its rows
    censored: Collection[int] = ()  # text that is known to be numbers and limits
    seen_in: Mapping[int, str] = field(default_factory=dict)  # a file that gives a column its kind, if others do not


@dataclass(eq=False)
class Roles:
    """By position in the source. A column that is in none of these is held as numbers."""

    spellings: Mapping[int, Spelling]
    categories: dict[int, Category] = field(default_factory=dict)
    written: dict[int, bool] = field(default_factory=dict)  # numbers held as text, and whether some are limits
    left_out: dict[int, str] = field(default_factory=dict)  # their kinds, or other reasons


def find_roles(stored: Stored, options: ReadOptions, positions: list[int], lenient: bool) -> Roles:
    """`lenient` leaves out what would be refused."""
    spellings = dict(zip(positions, (Spelling(own, stored.decimal) for own in stored.codes(positions)), strict=True))
    typed = [j for j in positions if options.ordered is not None and stored.kinds[j] == Kind.ORDERED]
    named = dict.fromkeys(typed, ()) | options.categories(stored.labels, positions)
    censored = {*options.censored_among(stored.labels), *stored.censored}
    judge = _Judge(stored, options.categorical == "auto", lenient, Roles(spellings))
    numeric = set(positions) if options.for_model else censored
    unsettled = [j for j in positions if j not in named and not judge.by_kind(j, j in numeric)]
    if not judge.auto:
        unsettled = judge.by_first_rows(unsettled, numeric)
    judge.require_none_refused()
    # A text file is at hand, and its levels are written back as it spells them.
    found = judge.census(sorted([*unsettled, *(j for j in named if not named[j] or stored.decimal)]))
    for j in positions:
        if j in named:
            judge.as_named(j, named[j], found.get(j))
        elif j in found:
            judge.by_census(j, found[j], j in numeric)
    judge.require_none_refused()
    return judge.roles


@dataclass(eq=False)
class _Judge:
    stored: Stored
    auto: bool
    lenient: bool
    roles: Roles
    refused: dict[int, str] = field(default_factory=dict)

    def by_kind(self, j: int, numeric: bool) -> bool:
        """Whether that settles it."""
        kind = self.stored.kinds[j]
        if kind is None or (kind == Kind.TRUTHS and (numeric or not (self.auto or self.lenient))):
            return True
        if kind in TEXTUAL or (kind in WITH_LEVELS and (self.auto or numeric)):
            return False
        if self.auto and kind is Kind.DATES:
            self.roles.left_out[j] = kind
        else:
            self._rule_out(j, kind)
        return True

    def by_first_rows(self, texts: list[int], numeric: Collection[int]) -> list[int]:
        """Those that may still be numbers. This spares a table with columns of words a pass."""
        stored, doubtful = self.stored, [j for j in texts if j not in numeric]
        if stored.decimal:
            for j in doubtful:
                if self.lenient or stored.kinds[j] != Kind.LIMITS:
                    self._rule_out(j, stored.kinds[j] or Kind.TEXT)
        elif doubtful:
            batch = stored.first(doubtful) if stored.first else stored.values(doubtful).first()
            found = Censuses.of(self._spellings(doubtful), batch).columns
            failing = bool(self.refused) or any(census.n_words for census in found)  # then the error names all text
            for j, census in zip(doubtful, found, strict=True):
                plain_text = not census.n_limits and stored.kinds[j] != Kind.UNTYPED
                if self.lenient or census.n_words or (failing and plain_text):
                    self._rule_out(j, self._kind(j, census))
        return [j for j in texts if j not in self.refused and j not in self.roles.left_out]

    def census(self, positions: list[int]) -> dict[int, Census]:
        if not positions:
            return {}
        values = self.stored.values(positions)
        current_progress().stage("Looking at the columns")
        found = values.summed(partial(Censuses.of, self._spellings(positions)))
        return dict(zip(positions, found.columns, strict=True))

    def by_census(self, j: int, census: Census, numeric: bool) -> None:
        kind, n_numbers = self.stored.kinds[j], census.n_numbers
        are_numbers = n_numbers > 0 and (census.n_limits > 0 or kind == Kind.UNTYPED) and not census.n_words
        if numeric:
            if census.n_words:
                raise ValueError(
                    f"Column {self._name(j)!r} must hold numbers, but {census.first_word[:40]!r} is not a number. "
                    "Correct it, or add it to missing_values=."
                )
            self.roles.written[j] = census.n_limits > 0
        elif not (kind in TEXTUAL or are_numbers):
            self._take_levels(j, census)
        elif are_numbers and not (self.lenient and census.n_limits):
            self.roles.written[j] = census.n_limits > 0
        elif are_numbers or not self.auto:
            self._rule_out(j, self._kind(j, census))
        elif stray := self._stray_word(j, census):
            self._rule_out(j, _among_numbers(stray))
        elif kind_of_words(census.first_word) == Kind.DATES:
            self.roles.left_out[j] = Kind.DATES
        else:
            self._take_levels(j, census)

    def as_named(self, j: int, given: Levels, census: Census | None) -> None:
        """With the `given` levels, or else with its own."""
        name, kind = self._name(j), self.stored.kinds[j]
        if kind in (Kind.NESTED, Kind.COMPLEX):
            raise ValueError(f"Column {name!r} holds {kind}, which cannot be levels. Convert it, or leave it out.")
        levels = given or (self._levels(j, census, _NAMED_BLANKS) if census else None)
        if levels is None:
            raise ValueError(
                f"Column {name!r} has more than {MOST_LEVELS} different values, which is the most for a categorical "
                "column. Join its rare levels, or leave it out of categorical=."
            )
        if not levels:
            raise ValueError(f"Column {name!r} has no levels: every value in it is missing. Leave it out.")
        if infinite := [each for each in levels if isinstance(each, float) and math.isinf(each)]:
            raise ValueError(f"Column {name!r} holds {listed(infinite)}. Replace it, or add it to missing_values=.")
        self._add(j, levels, census)
        if not given:
            self._warn_of_look_alikes(j, levels)

    def require_none_refused(self) -> None:
        require_numeric({self._name(j): kind for j, kind in sorted(self.refused.items())})

    def _take_levels(self, j: int, census: Census) -> None:
        levels, n_rows = self._levels(j, census), (census.counts.total() if census.counts else 0)
        if levels is None or len(levels) > max(2, _MOST_OWN_LEVELS * n_rows):
            self.roles.left_out[j] = "identifiers"
        elif len(levels) < 2:
            self.roles.left_out[j] = "constant" if levels else "empty"
        else:
            self._add(j, levels, census)
            self._warn_of_look_alikes(j, levels)

    def _warn_of_look_alikes(self, j: int, levels: Levels) -> None:
        if alike := look_alikes(levels):
            warn(
                f"Column {self._name(j)!r} has the levels {listed(alike)}, which are kept apart. If they mean the "
                "same, spell them alike.",
                DataWarning,
            )

    def _add(self, j: int, levels: Levels, census: Census | None) -> None:
        counts = census.counts if census else None
        written = [value for value, _ in counts.most_common()] if self.stored.decimal and counts is not None else None
        coding = Coding(levels, self.roles.spellings[j], written)
        has_unseen = counts is None or any(coding.position(value) < 0 for value in counts)
        numeric = self.stored.kinds[j] in (None, Kind.TRUTHS) and not self.stored.decimal
        self.roles.categories[j] = Category(self._name(j), coding, numeric, has_unseen)

    def _levels(self, j: int, census: Census, least_blanks: float = 0.0) -> Levels | None:
        """None if there are too many. One word is a tick box if there are more than so many blanks for each."""
        levels = None if census.counts is None else self.roles.spellings[j].levels(census.counts)
        has_one_word = (
            self.stored.kinds[j] in TEXTUAL
            and census.n_words > 0
            and levels
            and len(levels) == 1
            and isinstance(levels[0], str)
        )
        if levels and has_one_word and census.n_blanks > least_blanks * (census.n_rows - census.n_blanks):
            warn(
                f"Column {self._name(j)!r} holds {levels[0]!r} or nothing, as a tick box does, so a blank counts as "
                "not ticked and is no hole. If blanks are holes, leave the column out with exclude=.",
                DataWarning,
            )
            return UNTICKED, *levels
        return None if levels is None or len(levels) > MOST_LEVELS else levels

    def _stray_word(self, j: int, census: Census) -> str:
        """One that stands in a column of numbers. In a frame, "NA" is one too."""
        if marks_of(limit_in(census.first_word) or census.first_word):  # a number with the other decimal mark
            return census.first_word
        if not (census.n_numbers and are_stray(census.n_words, census.n_numbers + census.n_limits)):
            return ""
        meanings = map(self.roles.spellings[j].meaning, (str(each).strip() for each in census.counts or ()))
        return census.first_word or next((each for each in meanings if isinstance(each, str)), "")

    def _kind(self, j: int, census: Census) -> str:
        if census.n_limits and not census.n_words:
            return Kind.LIMITS
        stray = self._stray_word(j, census) if census.n_limits else ""
        kind = self.stored.kinds[j] or Kind.TEXT
        return _among_numbers(stray) if stray else Kind.TEXT if kind == Kind.UNTYPED else kind

    def _rule_out(self, j: int, kind: str) -> None:
        where = self.stored.seen_in.get(j)
        (self.roles.left_out if self.lenient else self.refused)[j] = f"{kind} in {where}" if where else kind

    def _spellings(self, positions: list[int]) -> list[Spelling]:
        return [self.roles.spellings[j] for j in positions]

    def _name(self, j: int) -> str:
        return name_of(self.stored.labels[j])


def _among_numbers(word: str) -> str:
    return f"text such as {word[:40]!r} among numbers"
