"""Delta tables. `deltalake` replays the log, and the files that remain are read as any Parquet files are."""

import os
import posixpath
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from distmmcem.common.arrays import Json
from distmmcem.errors import listed, needs_extra
from distmmcem.io.columns.arrow import kind_of_field
from distmmcem.io.formats.parquet.reader import read_parquet_files
from distmmcem.io.formats.parquet.rows import ParquetFile
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.addresses import without_secrets
from distmmcem.io.places.listing import files_below, natural
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Table

_UNDERSTOOD = {
    "columnMapping",
    "deletionVectors",  # as long as no file has one
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_REMEDY = "Export it as plain Parquet, or read it with a library that can and pass the DataFrame."


def read(folder: Place, options: ReadOptions) -> Table:
    """The latest version, with files in the order in which they were written."""
    with needs_extra("delta", f"Reading the Delta table {folder.name}"):
        import deltalake

    with tempfile.TemporaryDirectory() as copy:
        try:
            table = deltalake.DeltaTable(folder.path if folder.is_local else _with_log_of(folder, copy))
            schema, stored_names = pa.schema(table.schema().to_arrow()), _stored_names(folder.name, table)
            added = _added_files(folder.name, table)
        except (deltalake.exceptions.DeltaError, pa.ArrowException) as error:
            cause = str(error).strip().partition("\n")[0]
            raise ValueError(f"The log of the Delta table {folder.name} cannot be read ({cause}). {_REMEDY}") from None

    files = []
    for action in sorted(added, key=lambda action: (action["modification_time"], natural(action["path"]))):
        partition = (action.get("partition") or {}).items()
        constants = {key: pa.scalar(value, schema.field(key).type) for key, value in partition}
        file = ParquetFile.open(_place_of(folder, action["path"]), constants)
        stored = {name: own for name, own in stored_names.items() if own in file.stored and name not in constants}
        # By the protocol, a column that was added after a file was written is null in it.
        constants = {field.name: pa.scalar(None) for field in schema if field.name not in stored} | constants
        files.append(replace(file, stored=stored, constants=constants))
    kinds = {field.name: kind_of_field(field) for field in schema}
    return read_parquet_files(files, dict(zip(schema.names, schema.types, strict=True)), kinds, {}, options)


def _with_log_of(folder: Place, copy: str) -> str:
    """`deltalake` has its own way to reach a store, with other options. On a copy of the log it needs none."""
    log = folder.inside("_delta_log/")
    with folder.reaching():
        for path in files_below(folder, log.path):
            name = path.removeprefix(log.path)
            if re.fullmatch(r"(_sidecars/)?\w[\w.-]*", name):
                os.makedirs(os.path.dirname(target := os.path.join(copy, "_delta_log", name)), exist_ok=True)
                Path(target).write_bytes(folder.files.cat_file(path))
    return copy


def _stored_names(name: str, table: Any) -> dict[str, str]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    if mode not in ("none", "name"):
        raise ValueError(f"The Delta table {name} maps its columns by {mode}, which cannot be read. {_REMEDY}")
    fields = table.schema().fields
    return {
        each.name: each.metadata["delta.columnMapping.physicalName"] if mode == "name" else each.name for each in fields
    }


def _added_files(name: str, table: Any) -> list[Json]:
    protocol = table.protocol()
    features = set(protocol.reader_features or ())
    if protocol.min_reader_version > 3 or features - _UNDERSTOOD:
        needs = listed(sorted(features - _UNDERSTOOD)) or f"a reader of version {protocol.min_reader_version}"
        raise ValueError(f"The Delta table {name} needs {needs}, which cannot be read. {_REMEDY}")
    if not table.file_uris():
        return []
    actions = pa.table(table.get_add_actions(flatten=False))
    wanted = [
        each for each in ("path", "modification_time", "partition", "deletion_vector") if each in actions.column_names
    ]
    added: list[Json] = actions.select(wanted).to_pylist()
    if "deletionVectors" in features and any(action.get("deletion_vector", True) for action in added):
        raise ValueError(
            f"The Delta table {name} marks rows as deleted with deletion vectors, which cannot be read. Rewrite its "
            "files with REORG TABLE ... APPLY (PURGE), or export it as plain Parquet."
        )
    return added


def _place_of(folder: Place, address: str) -> Place:
    """The log holds URLs. A shallow clone's point outside its folder."""
    if "://" in address or posixpath.isabs(address) or address.startswith("file:"):
        raise ValueError(
            f"The Delta table {folder.name} refers to files outside its folder, such as {without_secrets(address)}. "
            + _REMEDY
        )
    return folder.inside(unquote(address))
