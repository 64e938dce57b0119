"""Results as Parquet: one file, or a folder with a file for each run of rows, named by its first and its last."""

import json
import posixpath
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distmmcem.io.marks import MANIFEST, MARK, PROVENANCE
from distmmcem.io.places.place import Place
from distmmcem.io.places.targets import write_text, writing
from distmmcem.io.write.results import Earlier, Output, Span, Tally, other_types

_PART = re.compile(r"rows-(\d+)-(\d+)\.parquet")
_DRAFT = "_"  # begins the name of a file that every reader passes over


def write_file(path: Path, output: Output, span: Span) -> None:
    _write(path, output, output.integers(True, ()), None, span)


def write_folder(place: Place, output: Output, span: Span) -> None:
    """The files get their names in the rows' order, once all are whole. So the folder never has a gap."""
    with writing(place):
        names, files = _names(place), place.files
        for name in names:
            if _PART.fullmatch(name.removeprefix(_DRAFT)) and name.startswith(_DRAFT):  # of a run that was killed
                files.rm_file(place.inside(name).path)
        schema = None
        if first := next(filter(_PART.fullmatch, names), None):
            with place.inside(first).open() as file:
                schema = pq.read_schema(file)
    parts = output.spread(place, span, partial(_write_part, place, output, output.integers(True, ()), schema))
    with writing(place):
        manifest, text = place.inside(MANIFEST), json.dumps(MARK | {PROVENANCE: output.provenance})
        write_text(manifest.path, text) if place.is_local else files.pipe_file(manifest.path, text.encode())
        files.invalidate_cache()
        for name in parts:
            files.mv(place.inside(_DRAFT + name).path, place.inside(name).path)


def earlier(place: Place, output: Output) -> Earlier:
    n_rows = 0
    for part in filter(None, map(_PART.fullmatch, _names(place))):
        if int(part[1]) != n_rows:
            raise ValueError(f"{place.name} lacks the file of its rows from {n_rows:,} on. Write it with --overwrite.")
        n_rows = int(part[2])
    return Earlier(n_rows, json.loads(place.files.cat_file(place.inside(MANIFEST).path))[PROVENANCE])


def _names(place: Place) -> list[str]:
    return sorted(posixpath.basename(path) for path in place.files.ls(place.path, detail=False))


def _write_part(
    place: Place, output: Output, integers: Mapping[str, pa.DataType], schema: pa.Schema | None, rows: range
) -> tuple[str, Tally]:
    name, span = f"rows-{rows.start:012}-{rows.stop:012}.parquet", Span(rows)
    with place.files.open(place.inside(_DRAFT + name).path, "wb") as file:
        try:
            _write(file, output, integers, schema, span)
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise other_types(place, "; ".join(map(str, error.args))) from None
    return name, span.tally


def _write(
    file: Path | IO[bytes], output: Output, integers: Mapping[str, pa.DataType], schema: pa.Schema | None, span: Span
) -> None:
    frames = output.frames(integers, span)
    # Without pandas' notes on types, some of which it cannot read back.
    first = pa.Table.from_pandas(_plain(next(frames)), schema, preserve_index=False).replace_schema_metadata()
    with pq.ParquetWriter(file, first.schema, write_page_checksum=True) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(_plain(frame), first.schema, preserve_index=False))


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """With types that are the same in every batch."""
    vague = [
        name for name, dtype in frame.dtypes.items() if dtype == np.object_ or isinstance(dtype, pd.CategoricalDtype)
    ]
    return frame.astype(dict.fromkeys(vague, "string"))
