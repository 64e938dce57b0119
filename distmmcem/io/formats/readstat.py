"""Stata, SPSS and SAS files, through pyreadstat, which knows each package's own missing values.

Compressed ones cannot be entered in the middle, so the wanted columns are read once, in pieces, and kept.
"""

import mmap
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.errors import needs_extra
from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.columns.roles import Stored
from distmmcem.io.columns.spool import Spool
from distmmcem.io.formats.signatures import format_of
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Records, Table, TabularLayout
from distmmcem.io.table.values import FIRST_ROWS, Batch, as_arrow

PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_PIECE_CELLS = 2**23
# A date is a number with a format. A year alone stays a number.
_DATE_FORMATS = {
    "Stata": r"%-?(t[cCdwmqhb]|d).*",
    "SPSS": r"([AEJS]?DATE|DATETIME|YMDHMS|[DM]?TIME|QYR|MOYR|WKYR)[\d.]*",
    "SAS": r"(DATE(TIME|AMPM)?|DT[A-Z]+|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|MDYAMPM"
    r"|(WEEK|WORD)DAT[EX]|(IS|[BE])8601[A-Z]+|TIME(AMPM)?|TOD|HHMM|MMSS|NL(DAT|TIM)[A-Z]+|EURDF[A-Z]+)[\d.]*",
}
_CLOCK_FORMATS = r"([DM]?TIME(AMPM)?|TOD|HHMM|MMSS|(IS|[BE])8601TM)[\d.]*"  # of seconds, which may exceed a day


@dataclass(frozen=True, eq=False)
class _StatFile:
    place: Place
    kind: str
    encoding: str | None

    def read(self, **options: object) -> tuple[pd.DataFrame, Any]:
        with needs_extra("stat", f"Reading {PACKAGES[self.kind]} files"):
            import pyreadstat
        options |= {"encoding": self.encoding} if self.encoding else {}
        try:
            frame, facts = getattr(pyreadstat, f"read_{self.kind}")(self.place.path, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            raise ValueError(
                f"{self.place.name} cannot be read as {PACKAGES[self.kind]} data ({error}). Copy or save it again, "
                "or set encoding= if its text is the cause."
            ) from None
        return frame, facts

    def pieces(self, names: list[str], n_rows: int | None, **options: object) -> Iterator[pd.DataFrame]:
        """Not all formats record `n_rows`."""
        start, length = 0, max(1, _PIECE_CELLS // len(names))
        while n_rows is None or start < n_rows:
            frame = self.read(usecols=names, row_offset=start, row_limit=length, **options)[0]
            if len(frame):
                yield frame
            start += len(frame)
            if len(frame) < length:
                break
        if n_rows is not None and start != n_rows:
            raise ValueError(
                f"{self.place.name} has {start:,} of its {n_rows:,} rows, so it is cut short. Copy it again."
            )


def read(place: Place, options: ReadOptions) -> Table:
    place = place.on_disk()
    kind = format_of(place.head())
    what = f"{PACKAGES[kind]} files"
    options.refuse(what, "variable", "feature_dim", "mask")
    replace(
        options, text=replace(options.text, encoding=options.text.encoding if kind == "por" else None)
    ).refuse_text_options(what)
    if kind == "xport":
        _require_one_member(place)
    file = _StatFile(place, kind, options.text.encoding)
    facts = file.read(metadataonly=True, disable_datetime_conversion=True)[1]
    labels, stored, formats = facts.column_names, facts.readstat_variable_types, facts.original_variable_types
    dates = [name for name in labels if re.fullmatch(_DATE_FORMATS[PACKAGES[kind]], formats[name] or "")]
    kinds = [Kind.TEXT if stored[name] == "string" else Kind.DATES if name in dates else None for name in labels]
    codes = options.codes_by_column(labels, range(len(labels)))
    version, pieces = (place.version, tuple(codes)), partial(file.pieces, n_rows=facts.number_rows or None)
    unconverted = partial(pieces, disable_datetime_conversion=True)

    def numbers(positions: list[int]) -> Iterator[Batch]:
        types = [np.float32 if stored[labels[j]] == "float" else np.float64 for j in positions]
        for frame in unconverted([labels[j] for j in positions]):
            each = zip(positions, types, strict=True)
            yield [pa.array(Decoding.of(codes[j])(frame[labels[j]].to_numpy(dtype))) for j, dtype in each]

    def first(positions: list[int]) -> Batch:
        frame = file.read(usecols=[labels[j] for j in positions], row_limit=FIRST_ROWS)[0]
        return [as_arrow(frame[labels[j]]) for j in positions]

    def values(positions: list[int]) -> Iterator[Batch]:
        for frame in layout.records([labels[j] for j in positions]):
            yield [as_arrow(column) for _, column in frame.items()]

    if kind == "dta":  # pyreadstat knows only a few of the ways to show a day or a moment
        days, moments = (
            [each for each in formats.values() if re.match(start, each or "")] for start in ("%-?t?d", "%-?t[cC]")
        )
        pieces = partial(pieces, extra_date_formats=days, extra_datetime_formats=moments)
    clocks = [name for name in dates if re.fullmatch(_CLOCK_FORMATS, formats[name])]
    layout = TabularLayout(labels, [], partial(_records, pieces, stored, dates, clocks))
    source = Stored(
        labels,
        kinds,
        lambda positions: [codes[j] for j in positions],
        partial(Spool.of(place.name, ("numbers", version)).numbers, numbers),
        partial(Spool.of(place.name, ("values", version, options.text)).values, values),
        first,
    )
    return choose_columns(source, options).table(layout)


def _require_one_member(place: Place) -> None:
    """pyreadstat would take the next table's header for rows."""
    with open(place.path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
        mark = b"HEADER RECORD*******MEMB"
        if contents.find(mark) != contents.rfind(mark):
            raise ValueError(f"{place.name} is a library of several SAS tables. Export the one to read by itself.")


def _records(
    pieces: Callable[..., Iterator[pd.DataFrame]],
    stored: dict[str, str],
    dates: list[str],
    clocks: list[str],
    names: list[str],
) -> Iterator[pd.DataFrame]:
    """With types that are the same in every piece, though a column of dates may begin with none."""
    seconds, others = [name for name in names if name in clocks], [name for name in names if name not in clocks]
    found: dict[str, pa.DataType] = dict.fromkeys(seconds, pa.time64("us"))
    raw = partial(pieces, names, disable_datetime_conversion=True)
    for frame in raw() if seconds else ():  # pyreadstat would drop the whole days of a duration
        found |= {name: pa.duration("us") for name in seconds if (frame[name] // 86_400).fillna(0).any()}
    for frame in pieces(wanted) if (wanted := [name for name in others if name in dates]) else ():
        found = {name: pa.array(frame[name].dropna()).type for name in wanted if frame[name].notna().any()} | found
        if found.keys() >= set(wanted):
            break
    plain = {"string": pa.string(), "float": pa.float32(), "double": pa.float64()}
    types = {name: found.get(name) or plain.get(stored[name], pa.int64()) for name in names}
    converted = Records(pieces(others))
    for frame in raw() if seconds else pieces(names):
        if seconds:
            counts = (frame[seconds] * 1e6).round().astype("Int64").reset_index(drop=True)
            frame = counts.join(converted.take(len(frame)).reset_index(drop=True)) if others else counts
        arrays = {
            name: pa.array(frame[name], from_pandas=True).cast(types[name])
            if frame[name].notna().any()
            else pa.nulls(len(frame), types[name])
            for name in names
        }
        yield pd.DataFrame({name: pd.arrays.ArrowExtensionArray(array) for name, array in arrays.items()})
