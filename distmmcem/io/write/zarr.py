"""An output as a Zarr group that xarray opens with no options."""

import re
import warnings
from pathlib import Path

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from distmmcem.common.arrays import Json
from distmmcem.common.interrupts import uninterrupted
from distmmcem.io.formats.zarr.rows import ZarrArray
from distmmcem.io.marks import MARK, ORDER, UNFINISHED
from distmmcem.io.write.results import Output, Result
from distmmcem.io.write.stores import write_store


def write_zarr(path: Path, output: Output) -> None:
    write_store(Group(path), output)


class Group:
    """Each chunk is stored, with a checksum. Zarr writes in a thread of its own, which Ctrl-C would not stop."""

    holes_in_integers = False

    @uninterrupted()
    def __init__(self, path: Path) -> None:
        self.group = zarr.open_group(path, mode="w-", zarr_format=3)
        self.arrays: dict[str, ZarrArray] = {}
        self.results: list[Result] = []

    def legal(self, name: str) -> str:
        return re.sub(r"[/\\\s]|^[._]+$|^__|^zarr\.json$|^$", "_", name)

    @uninterrupted()
    def create(self, name: str, chunks: dict[str, tuple[int, int]], dtype: np.dtype, result: Result | None) -> None:
        self.results += [result] if result else []
        self.arrays[name] = self.group.create_array(
            name,
            shape=tuple(size for size, _ in chunks.values()),
            chunks=tuple(length for _, length in chunks.values()),
            dtype=str if dtype.kind == "O" else dtype,
            fill_value=np.nan if dtype.kind == "f" else None,
            dimension_names=list(chunks),
            compressors=[ZstdCodec(), Crc32cCodec()],
            attributes={UNFINISHED: True},
            config={"write_empty_chunks": True},
        )

    @uninterrupted()
    def write(self, name: str, slab: dict[str, slice], values: np.ndarray) -> None:
        self.arrays[name][tuple(slab.values())] = values

    @uninterrupted()
    def describe(self, name: str, attributes: Json) -> None:
        plain = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in attributes.items()}
        self.arrays[name].attrs.update(plain)

    @uninterrupted()
    def finish(self, results: list[str], coordinates: list[str]) -> None:
        for array in self.arrays.values():
            del array.attrs[UNFINISHED]
        attributes: Json = {**MARK, "coordinates": " ".join(coordinates)} if coordinates else {**MARK}
        one_each = self.results and all(result.dim is None and result.columns for result in self.results)
        self.group.attrs.update(attributes | {ORDER: results} if one_each else attributes)
        with warnings.catch_warnings():  # xarray wants consolidated metadata, which format 3 does not yet specify
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self.group.store)
