"""CSV and its relatives. The wanted columns are parsed once, and their numbers kept."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import islice

from distmmcem.common.validation import MOST_COLUMNS, require_few_columns
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.io.codes import ColumnCode, EachColumn
from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.numbers import missing_words
from distmmcem.io.columns.roles import Stored
from distmmcem.io.columns.spool import Spool
from distmmcem.io.formats.text.parsing import Column, Unguarding, parse, read_batches, require_clean
from distmmcem.io.formats.text.parts import Part, aligned, parts_of
from distmmcem.io.formats.text.records import read_records
from distmmcem.io.formats.text.stream import TextFile
from distmmcem.io.options import ReadOptions, warn_of_absent_columns
from distmmcem.io.places.listing import Listing
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Table, TabularLayout
from distmmcem.io.table.values import Batch


def read(place: Place, options: ReadOptions) -> Table:
    return _read_files(place.name, [place], options)


def read_several(name: str, listing: Listing, options: ReadOptions) -> Table:
    return _read_files(name, listing.files, options)


def _read_files(name: str, places: list[Place], options: ReadOptions) -> Table:
    options.refuse("a text file", "variable")
    files, version = (
        [TextFile(place, options.text.encoding) for place in places],
        tuple(each.version for each in places),
    )
    return read_parts(name, parts_of(files, options.text, all_missing_words(options)), version, options)


def all_missing_words(options: ReadOptions) -> frozenset[str]:
    """Of any column, for use before the columns are known."""
    return missing_words(each.code if isinstance(each, ColumnCode) else each for each in options.missing_values)


def read_parts(name: str, parts: list[Part], version: Hashable, options: ReadOptions) -> Table:
    options.refuse("a text file", "feature_dim", "mask")
    labels, parts = aligned(parts)
    index = [0] if any(part.dialect.has_index for part in parts) else []
    data = list(range(len(index), len(labels)))
    codes = [*[()] * len(index), *options.codes_by_column(labels[len(index) :], range(len(data)))]
    needed = [] if options.columns is None else [data[j] for j in options.choose(labels[len(index) :])[0]]
    unnamed = _unnamed_at_end(parts, data)
    if not (options.any_width or options.for_model):
        _require_few(parts[0], labels, [j for j in data if j not in unnamed], needed, options)
    wanted = sorted({*(needed or data), *unnamed})

    categorical = options.categories(labels[len(index) :], [j - len(index) for j in needed]) if needed else {}
    strict = [] if options.categorical == "auto" else [j for j in needed if j - len(index) not in categorical]

    def parsed(positions: list[int]) -> Iterator[Batch]:
        yield from parse(parts, found := {j: Column(str(labels[j]), codes[j]) for j in positions}, strict)
        numbers.facts |= found

    numbers, written = (Spool.of(name, (what, version, options.text, tuple(codes))) for what in ("numbers", "text"))
    numbers.values(parsed, wanted)
    columns: dict[int, Column] = numbers.facts

    # Delimiters at the end of every line make no column.
    while data[-1] in unnamed and data[-1] not in needed and columns[data[-1]].is_empty:
        data.pop()
    own, hint = [labels[j] for j in data], " Or choose others with columns=." * (not needed)
    require_clean([columns[data[k]] for k in options.censored_among(own) if data[k] in wanted], hint)
    stored = Stored(
        own,
        [columns[j].kind if j in columns else None for j in data],
        lambda positions: [codes[data[k]] for k in positions],
        lambda positions: numbers.numbers(parsed, [data[k] for k in positions]),
        lambda positions: written.values(partial(_as_written, parts, codes), [data[k] for k in positions]),
        decimal=parts[0].dialect.decimal,
        censored=[k for k, j in enumerate(data) if j in columns and columns[j].n_limits and columns[j].mostly_numbers],
    )
    found = choose_columns(stored, options)
    chosen = [data[k] for k in found.positions]
    numeric = [data[k] for k in found.positions if k not in found.roles.categories]
    require_clean([columns[j] for j in numeric], hint)
    warn_of_absent_columns({part.name: [labels[j] for j in chosen if part.places[j] is None] for part in parts})
    if options.lenient and not needed and (ids := [labels[j] for j in numeric if columns[j].like_ids]):
        warn(
            f"Column {listed(ids)} has leading zeros or very many digits, as ids have, and is read as numbers. If it "
            "is no measurement, list the others with columns=.",
            DataWarning,
        )
    everything: dict[str, int] = {}
    for j in [*index, *data]:
        everything[f"{labels[j]}_{j}" if str(labels[j]) in everything else str(labels[j])] = j
    records = partial(read_records, parts, everything, codes)
    return found.table(TabularLayout(list(everything), list(everything)[: len(index)], records))


def _as_written(parts: list[Part], codes: EachColumn, wanted: list[int]) -> Iterator[Batch]:
    unguarded, decimal = Unguarding(parts), parts[0].dialect.decimal
    for pieces in read_batches(parts, wanted):
        yield [unguarded(j, piece.as_written(codes[j], decimal)) for j, piece in zip(wanted, pieces, strict=True)]


def _unnamed_at_end(parts: list[Part], data: list[int]) -> range:
    def has_name(j: int) -> bool:
        own = [(part.dialect.names, place) for part in parts if (place := part.places[j]) is not None]
        return any(names is None or any(names[place : place + 1]) for names, place in own)

    return range(next(filter(has_name, reversed(data)), data[0]) + 1, data[-1] + 1)


def _require_few(
    first: Part, labels: Sequence[Hashable], named: list[int], needed: list[int], options: ReadOptions
) -> None:
    """From the first lines, before a file that no fit would take is parsed."""
    if len(needed or named) <= MOST_COLUMNS:
        return
    excluded = options.excluded([labels[j] for j in named])
    chosen = needed or [j for place, j in enumerate(named) if place not in excluded]
    if options.lenient:  # text and constant columns will be left out, and one more may be the weights
        places = (first.places[j] for j in chosen if str(labels[j]) not in options.spared)
        varying = (place for place in places if place is not None and first.dialect.varies(place))
        if len(list(islice(varying, MOST_COLUMNS + 2))) < MOST_COLUMNS + 2:
            return
    require_few_columns(len(chosen))
