"""The rows of Parquet files. Each file is read in its own types, and its columns are found by name."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs

from distmmcem.common.arrays import Cells, Integers
from distmmcem.common.host import whereabouts
from distmmcem.io.columns.arrow import column_cells
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.places.place import Place
from distmmcem.io.table.rows import Derived
from distmmcem.io.table.values import plain

_SCANNING = {"batch_size": 2**16, "batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}
_CHECKING = pyarrow.dataset.ParquetFragmentScanOptions(page_checksum_verification=True)
_FORMAT = pyarrow.dataset.ParquetFileFormat()


@dataclass(frozen=True, eq=False)
class ParquetFile:
    name: str
    fragment: pyarrow.dataset.ParquetFileFragment
    lengths: tuple[int, ...]  # of its row groups
    stored: Mapping[str, str]  # the table's columns that it has, and what it calls them
    constants: Mapping[str, pa.Scalar]  # the others that its partition gives

    @classmethod
    def open(cls, place: Place, constants: Mapping[str, pa.Scalar]) -> "ParquetFile":
        place = place.seekable()
        remote = None if place.is_local else pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(place.files))
        try:
            fragment = _FORMAT.make_fragment(place.path, remote or pyarrow.fs.LocalFileSystem())
            names, lengths = fragment.physical_schema.names, tuple(group.num_rows for group in fragment.row_groups)
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, OSError) and place.is_on_web:
                with place.reaching():
                    raise
            cause = str(error).partition("\n")[0].replace(place.path, place.name)
            raise ValueError(f"{place.name} cannot be read as Parquet ({cause}). Copy or write it again.") from None
        if len(set(names)) < len(names):
            raise ValueError(f"{place.name} has two columns of one name. Write it again with distinct names.")
        return cls(place.name, fragment, lengths, {name: name for name in names}, constants)

    def batches(self, names: list[str], group: int | None = None) -> Iterator[list[pa.Array]]:
        """A column that it lacks is null."""
        try:
            part = self.fragment if group is None else self.fragment.subset(row_group_ids=[group])
            own = [self.stored[name] for name in names if name in self.stored]
            for batch in part.to_batches(columns=own, fragment_scan_options=_CHECKING, **_SCANNING):
                yield [
                    batch[self.stored[name]] if name in self.stored else pa.repeat(self.constants.get(name), len(batch))
                    for name in names
                ]
            return
        except (OSError, pa.ArrowException) as error:
            cause = str(error).partition("\n")[0]
        raise OSError(
            f"{self.name} could not be read on {whereabouts()} ({cause}). Check that it is whole and visible there."
        )


@dataclass(frozen=True, eq=False)
class ParquetRows:
    """Read in batches, so that even one huge row group takes bounded memory."""

    files: list[ParquetFile]
    names: list[str]
    decodings: list[Decoding]
    ndim = 2
    dtype = np.dtype(np.float64)

    @cached_property
    def _groups(self) -> Integers:
        """For each row group: its file, its number there, and where it begins and ends in the table."""
        places = [(k, number) for k, file in enumerate(self.files) for number in range(len(file.lengths))]
        ends = np.cumsum(self.lengths, dtype=np.int64)
        return np.column_stack([np.reshape(places, (-1, 2)), ends - self.lengths, ends]).astype(np.int64)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self._groups[-1:, 3].sum()), len(self.names)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(length for file in self.files for length in file.lengths)

    def batches(self, start: int, stop: int) -> Iterator[list[pa.Array]]:
        groups = self._groups
        for k, number, position, _ in groups[(groups[:, 3] > start) & (groups[:, 2] < stop)].tolist():
            for columns in self.files[k].batches(self.names, number):
                if position + len(columns[0]) > start:
                    yield [column[max(start - position, 0) : stop - position] for column in columns]
                if (position := position + len(columns[0])) >= stop:
                    break

    def __getitem__(self, key: tuple[slice, slice]) -> Cells:
        start, stop, _ = key[0].indices(self.shape[0])
        pieces = [np.empty((0, len(self.names)))]
        for columns in self.batches(start, stop):
            pieces.append(np.stack(list(map(column_cells, columns, self.decodings)), axis=1, dtype=np.float64))
        return np.concatenate(pieces)[:, key[1]]


@dataclass(frozen=True, eq=False)
class ParquetValues(Derived):
    """In the types that all the files' columns can be given."""

    rows: ParquetRows
    types: list[pa.DataType]

    def batches(self, start: int, stop: int) -> Iterator[list[pa.Array]]:
        for columns in self.rows.batches(start, stop):
            yield list(map(_as_type, columns, self.types))


def _as_type(column: pa.Array, kind: pa.DataType) -> pa.Array:
    own = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return column if own == kind else plain(column).cast(kind, safe=False)
