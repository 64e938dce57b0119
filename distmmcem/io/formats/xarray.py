"""xarray objects. One dimension, or the set of variables, gives the columns; all other dimensions are rows."""

import uuid
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from distmmcem.common.arrays import Source
from distmmcem.errors import DataWarning, warn
from distmmcem.io.codes import Code, codes_in
from distmmcem.io.columns.decoding import Decoding, Verbatim, is_verbatim, require_mask
from distmmcem.io.formats.arrays import as_array, can_hold, decode
from distmmcem.io.formats.cf.choice import Choice, Part, choose, of_one
from distmmcem.io.formats.cf.layout import VariablesLayout
from distmmcem.io.formats.cf.reader import table_of_choice
from distmmcem.io.formats.cf.variables import Contents, Variable
from distmmcem.io.options import ReadOptions
from distmmcem.io.table.grids import flatten_rows, unflatten_rows
from distmmcem.io.table.levels import Coding
from distmmcem.io.table.rows import Array
from distmmcem.io.table.table import Table


@dataclass(frozen=True, eq=False)
class XarrayLayout(VariablesLayout):
    """Results are new variables on the input's coordinates. They do not inherit how the input was packed."""

    sources: dict[str, xr.DataArray]  # the chosen variables
    choice: Choice
    codes: tuple[Code, ...]  # that hold in every column

    def per_row(self, values: Array, name: str) -> xr.DataArray:
        dims = (*self.rows, "factor" if name == "factor_score" else "component")[: len(self.rows) + values.ndim - 1]
        source = next(iter(self.sources.values()))
        coords = {key: each for key, each in source.coords.items() if set(each.dims) <= set(self.rows)}
        return xr.DataArray(self._on_grid(values), coords, dims, name)

    def per_cell(self, values: Array, *, imputed: bool) -> xr.DataArray | xr.Dataset:
        values = self.decoded(values) if imputed else values
        levels = sorted({position for _, position in self.choice.places if position is not None})
        results = {
            source.name: self._like(source, part, levels, values, imputed)
            for source, part in zip(self.sources.values(), self.choice.parts, strict=True)
        }
        return results.popitem()[1] if self.choice.alone else xr.Dataset(results, attrs=self.choice.contents.attrs)

    def in_order(self, values: Array, columns: list[int]) -> xr.DataArray | xr.Dataset:
        choice, dim = self.choice, self.choice.feature_dim
        if dim is None:
            filled = self.per_cell(values, imputed=True)
            return filled if choice.alone else filled[[self.sources[choice.places[j].variable].name for j in columns]]
        values = self.decoded(values)
        if not choice.alone:
            assert choice.names is not None
            table = self.per_row(values[:, columns], "data").rename(component="column")
            return table.assign_coords(column=[choice.names[j] for j in columns])
        (source,), (part,) = self.sources.values(), choice.parts
        assert part.positions is not None
        filled = self._like(source, part, [part.positions[j] for j in columns], values, True)
        return filled if self.gridded else filled.transpose(..., dim)

    def stacked(self, tables: list[Source]) -> Source:
        return xr.concat(tables, "imputation", coords="minimal", compat="override", join="override")

    def _like(self, source: xr.DataArray, part: Part, levels: list[int], values: Array, imputed: bool) -> xr.DataArray:
        """At these places along the feature dimension. Those that are no columns of the table come as they were."""
        dim, variable = self.choice.feature_dim, part.variable
        if part.positions is None:
            dims, cells = tuple(self.rows), values[:, part.columns[0]]
        else:
            source, dims = source.isel({dim: levels}), (*self.rows, dim)
            columns = dict(zip(part.positions, part.columns, strict=True))
            cells = values[:, [columns.get(level, 0) for level in levels]]
            if not columns.keys() >= set(levels):
                is_text = is_verbatim(variable.dtype) and (variable.dtype != object or values.dtype == object)
                decoding = variable.verbatim() if is_text else variable.decoding(self.codes)
                others = flatten_rows(decode(decoding, as_array(source.transpose(*dims)))) if imputed else np.nan
                cells = np.where([level in columns for level in levels], cells, others)
        own = {k: each for k, each in self.categories.columns.items() if k in part.columns} if self.categories else {}
        if cells.dtype == object and not (is_verbatim(variable.dtype) and (own or part.positions)):
            cells = cells if any(each.has_text for each in own.values()) else cells.astype(np.float64)
        if imputed and cells.dtype != object and len(own) == (len(levels) if part.positions else 1):
            cells = self._as_stored(cells, variable, [each.coding for each in own.values()])
        attrs = variable.description if imputed else {}
        result = xr.DataArray(self._on_grid(cells), source.coords, dims, source.name, attrs).transpose(*source.dims)
        if imputed and source.dtype.kind in "iu":  # integers stay so if nothing changes, or if lazy ones cannot
            cannot_change = part.decoding == Decoding() and self.choice.mask is None
            if cannot_change or (result.chunks is None and np.array_equal(result, source)):
                return result.copy(data=source.data.copy())
        return result

    def _as_stored(self, cells: Array, variable: Variable, codings: list[Coding]) -> Array:
        """Levels as the variable's integers or truths, unless land leaves holes in them."""
        if variable.dtype.kind not in "biu" or variable.decoding().packed:
            return cells
        dtype = np.dtype(bool) if variable.holds_flags else variable.decoding().meant(variable.dtype)
        has_holes = np.isnan(cells).any() if isinstance(cells, np.ndarray) else self.gridded
        return cells.astype(dtype) if can_hold(dtype, codings) and not has_holes else cells

    def _on_grid(self, values: Array) -> Array:
        return unflatten_rows(values, tuple(self.rows.values()))


def read_xarray(source: xr.DataArray | xr.Dataset, options: ReadOptions) -> Table:
    if isinstance(source, xr.DataArray):
        options.refuse("a DataArray", "variable")
        contents = Contents.of_xarray(source.coords.to_dataset())
        if isinstance(options.mask, str):
            if options.mask not in source.coords:
                raise ValueError(
                    f"mask={options.mask!r} is not a coordinate of this DataArray. Pass the Dataset, or an array."
                )
            options = replace(options, mask=contents.variables[options.mask])
        variable = Variable.of_xarray("" if source.name is None else source.name, source.variable)
        choice = of_one(replace(contents, data={"": variable}), "", options)
        sources = {"": source}
    else:
        choice = choose(Contents.of_xarray(source), options)
        keys = {str(name): name for name in source.data_vars}
        sources = {part.variable.name: source[keys[part.variable.name]] for part in choice.parts}

    def layout(choice: Choice) -> XarrayLayout:
        chosen = {name: sources[name] for name in dict.fromkeys(place.variable for place in choice.places)}
        return XarrayLayout(chosen, choice, codes_in(options.missing_values))

    for each in sources.values():
        _check(each, choice.mask)
    return table_of_choice(choice, options, chosen_cells, layout)


def chosen_cells(choice: Choice, file: str | None = None) -> Array:
    """The table, from variables of xarray. If they lie in a `file`, it is a Dask array even if they are not."""
    parts = [_part_cells(choice, part, file) for part in choice.parts]
    cells = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    if choice.among is not None and choice.mask is not None:
        positions, width = choice.among
        mask = as_array(choice.mask.array if isinstance(choice.mask, Variable) else choice.mask)
        require_mask(mask, (*cells.shape[:-1], width))
        cells = decode(Verbatim() if cells.dtype == object else Decoding(), cells, mask[..., positions])
    cells, order = flatten_rows(cells), choice.order
    return cells if order == sorted(order) else cells[:, order]


def _part_cells(choice: Choice, part: Part, file: str | None) -> Array:
    """(*grid, columns)."""
    variable, dim = part.variable, choice.feature_dim
    decoding, arrays = part.decoding, [variable.array]
    if choice.mask is not None and choice.among is None and (dim is None or part.positions is not None):
        arrays.append(_mask_like(variable, choice.mask))
    if file is not None:
        arrays = [each if each.chunks else _lazy(each, part.verbatim, file) for each in arrays]
    if part.positions is not None and part.positions != list(range(variable.sizes[dim])):
        arrays = [each.isel({dim: part.positions}) for each in arrays]
    cells = decode(decoding, *(as_array(each.transpose(*choice.rows_of(choice.first), ...)) for each in arrays))
    return cells[..., None] if part.positions is None else cells


def _lazy(variable: xr.Variable, verbatim: bool, file: str) -> xr.Variable:
    """In chunks that are made of the file's own, under a new name: a path may hold other data than it did before."""
    if variable.dtype.kind == "O" and not verbatim:
        raise ValueError("The data holds text or arrays of uneven length. Choose numbers with variable= or columns=.")
    stored = variable.encoding.get("chunksizes")
    like = np.dtype("S256") if verbatim else variable.dtype  # roughly what a cell takes as an object
    chunks = da.core.normalize_chunks("auto", variable.shape, dtype=like, previous_chunks=stored)
    sizes, reading = dict(zip(variable.dims, chunks, strict=True)), {"getitem": partial(_read_chunk, file)}
    return variable.chunk(sizes, name=f"netcdf-{uuid.uuid4().hex}", from_array_kwargs=reading)


def _read_chunk(file: str, array: Source, key: object, *_: object) -> np.ndarray:
    try:
        return np.asarray(array[key])
    except (RuntimeError, OSError) as error:
        raise OSError(f"{file} could not be read ({error}). Check that it is whole, and that workers see it.") from None


def _mask_like(variable: Variable, mask: Source) -> xr.Variable:
    mask = mask.array if isinstance(mask, Variable) else mask.variable if isinstance(mask, xr.DataArray) else mask
    if isinstance(mask, xr.Variable) and set(mask.dims) == set(variable.dims):
        require_mask(mask.transpose(*variable.dims), variable.shape)
        return mask
    flags = as_array(mask)
    require_mask(flags, variable.shape)
    return xr.Variable(variable.dims, flags)


def _check(source: xr.DataArray, mask: Source) -> None:
    if isinstance(mask, xr.DataArray) and set(mask.dims) == set(source.dims):
        require_mask(mask.transpose(*source.dims), source.shape)
        try:
            xr.align(source, mask, join="exact", copy=False)
        except ValueError:
            raise ValueError("The mask's coordinates differ from the data's. Use mask.reindex_like(data).") from None
    if source.encoding.get("_FillValue") == 0 and "original_shape" not in source.encoding:  # NetCDF means it
        warn(
            f"xarray has turned every 0 in {source.name!r} into NaN, because that is the stored fill value. "
            "If zeros are real values, pass the store's path, or open it with mask_and_scale=False.",
            DataWarning,
        )
