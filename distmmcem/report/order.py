"""Whether a table's columns lie in an order, such as that of depth, time or wavelength, and along what."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Floats
from distmmcem.io.table.table import Coordinate, Table
from distmmcem.model.encoding import Encoding

_FEWEST_COLUMNS = 8  # fewer are as easily read one by one, and may look smooth by chance
_ROUGHEST = 0.45  # hazy satellite series reach 0.4. A survey whose items come in blocks stays above 0.5
_JUDGED_ROWS = 500
_TAME = 0.97  # of them, by their variance. The others may have a gross outlier, which would decide alone
_DATE = r"[12]\d{3}(?:[-_/.]?\d\d[-_/.]?\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?|-\d\d)"
_NUMBER = r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?"  # in t-1, the hyphen is no sign
_AROUND_DATE = re.compile(rf"(.*?)(?<!\d)({_DATE})(\D*|[-+]\d\d:\d\d)")
_AROUND_NUMBER = (re.compile(rf"(.*?)({_NUMBER})(\D*)"), re.compile(rf"(\D*?)({_NUMBER})(.*)"))  # the last, the first
_PLAIN_UNITS = {"nm", "um", "\u00b5m", "hz", "khz", "hpa", "dbar", "kev"}  # that name nothing else, as in nm_400
_UNITS = _PLAIN_UNITS | {"mm", "cm", "m", "km", "ms", "s", "h"}  # after the number, as in temp_200m
_SEPARATORS = " _-.:="


@dataclass(frozen=True, eq=False)
class Order:
    """Columns that hold one quantity along one coordinate, which ascends."""

    coordinate: Coordinate
    by_label: bool = False  # their labels, such as t12, say more than the numbers in them

    @property
    def columns(self) -> list[str]:
        return self.coordinate.labels

    @cached_property
    def ticks(self) -> list[str]:
        """Each column's place, as text without the unit."""
        return self.columns if self.by_label else as_text(self.coordinate.values, bool(self.coordinate.unit))

    def stretch(self, first: int, last: int) -> str:
        """Such as "200 to 600 m", or "depth 200 to 600" if there is no unit."""
        coordinate, ends = self.coordinate, " to ".join(self.ticks[j] for j in sorted({first, last}))
        if self.by_label or coordinate.is_dated:
            return ends
        return f"{ends} {coordinate.unit}" if coordinate.unit else f"{coordinate.name} {ends}"


def find_orders(table: Table, encoding: Encoding, sample: Callable[[], Floats]) -> list[Order]:
    """None, unless they have most of the numeric columns. The `encoding` says which those are.

    A source's coordinate with dates or a unit is believed. Names and positions may as well number the items of a
    survey, so then a `sample` of the rows must look like curves.
    """
    labels, varying = list(map(str, table.labels)), set(encoding.numeric.tolist())
    constant = {j for j, (value, levels) in encoding.constants.items() if not (levels or np.isnan(value))}
    usable = varying | constant if table.columns else varying  # a position does not say that a constant belongs
    places = {str(label): j for j, label in enumerate(table.labels) if j in usable}
    for candidates in _candidates(table, list(places)):
        orders = []
        for coordinate, by_label, is_believed in candidates:
            kept = [k for k in np.argsort(coordinate.values, kind="stable") if coordinate.labels[k] in places]
            own, values = [places[coordinate.labels[k]] for k in kept], coordinate.values[kept]
            if len(judged := [j for j in own if j in varying]) < _FEWEST_COLUMNS or (values[1:] == values[:-1]).any():
                continue
            if is_believed or roughness(_some_rows(sample())[:, judged]) < _ROUGHEST:
                orders.append(Order(coordinate._replace(labels=[labels[j] for j in own], values=values), by_label))
        if 2 * sum(len(order.columns) for order in orders) > len(varying):
            return orders
    return []


def roughness(rows: Floats) -> float:
    """Von Neumann's ratio: the squared difference of neighbouring cells, over that of any two cells of a row.

    It is 1 if the order means nothing, and near 0 for curves. The pairs of columns are pooled by their root mean
    square, so that the breaks between blocks of like columns weigh more than their number.
    """
    cells = np.ma.masked_invalid(rows)
    variances = cells.var(axis=1, ddof=1)
    tame = np.argsort(variances.filled(np.inf))[: int(_TAME * variances.count())]
    cells, any_two = cells[tame], 2 * variances[tame].mean() if len(tame) else np.ma.masked
    near = ((cells[:, 1:] - cells[:, :-1]) ** 2).mean(axis=0)
    return float(np.ma.filled(np.ma.sqrt(((near / any_two) ** 2).mean()), np.inf))


def dates_of(table: Table) -> dict[str, str]:
    """A source's columns along a time have counts for labels. These are the dates to show in their place."""
    dated = [each for each in table.layout.coordinates() if each.is_dated]
    return {
        label: f"{each.variable} {date}" if len(dated) > 1 else date
        for each in dated
        for label, date in zip(each.labels, as_text(each.values), strict=True)
    }


def as_text(values: np.ndarray, thousands: bool = False) -> list[str]:
    """Short numbers as they are. Others, and dates, no finer than is needed to tell them apart."""
    if values.dtype.kind == "M":
        dates = (values.astype(f"M8[{unit}]").astype(str) for unit in ("D", "m", "s", "us"))
        versions = ([date.replace("T", " ") for date in each] for each in dates)
    else:
        are_short = np.allclose([float(f"{value:.6g}") for value in values], values, rtol=1e-7, atol=0)
        precisions = range(6 if are_short else 3, 18)
        versions = ([_rounded(value, digits, thousands) for value in values.tolist()] for digits in precisions)
    count = len(np.unique(values))
    for texts in versions:
        if len(set(texts)) == count:
            break
    return texts


def _rounded(value: float, digits: int, thousands: bool) -> str:
    return format(value, "," * thousands + (".0f" if abs(value) >= 10 ** (digits - 1) else f".{digits}g"))


def _some_rows(rows: Floats) -> Floats:
    return rows[:: 1 + len(rows) // _JUDGED_ROWS]


def _candidates(table: Table, names: Sequence[str]) -> Iterator[list[tuple[Coordinate, bool, bool]]]:
    """Ways to read the columns, the surest first. Each coordinate has `Order.by_label`, and whether it is believed."""
    if declared := table.layout.coordinates():
        yield [(each, False, each.is_dated or bool(each.unit)) for each in declared]
        return
    yield [(each, False, False) for each in _dates_in(names)]
    for pattern in _AROUND_NUMBER:
        yield [(*_numbered(*affixes, texts), False) for affixes, texts in _families(pattern, names).items()]


def _families(pattern: re.Pattern[str], names: Sequence[str]) -> dict[tuple[str, str], dict[str, str]]:
    """By a prefix and a suffix, the names that have them, with what stands between."""
    found: dict[tuple[str, str], dict[str, str]] = {}
    for name in names:
        if match := pattern.fullmatch(name):
            found.setdefault((match[1], match[3]), {})[name] = match[2]
    return {affixes: texts for affixes, texts in found.items() if len(texts) >= _FEWEST_COLUMNS}


def _dates_in(names: Sequence[str]) -> Iterator[Coordinate]:
    for (prefix, _), texts in _families(_AROUND_DATE, names).items():
        standard = [re.sub(r"^(\d{4})\D?(\d\d)\D?(\d\d)", r"\1-\2-\3", text) for text in texts.values()]
        if not (dates := pd.to_datetime(standard, errors="coerce", format="ISO8601")).hasnans:
            yield Coordinate(list(texts), dates.to_numpy(), "date", variable=prefix.strip(_SEPARATORS))


def _numbered(prefix: str, suffix: str, texts: dict[str, str]) -> tuple[Coordinate, bool]:
    labels, values = list(texts), np.array(list(map(float, texts.values())))
    prefix, suffix = prefix.strip(_SEPARATORS), suffix.strip(_SEPARATORS)
    if not suffix and prefix.lower() in _PLAIN_UNITS:
        prefix, suffix = "", prefix
    if suffix.lower() in _UNITS:
        return Coordinate(labels, values, "", suffix, prefix), False
    return Coordinate(labels, values, "column"), bool(prefix or suffix)
