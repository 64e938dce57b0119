"""Which variables of a Zarr group or an xarray Dataset make the table."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import xarray as xr

from distmmcem.errors import listed
from distmmcem.io.options import ReadOptions
from distmmcem.io.read.zarr_rows import ZarrArray

Variable = ZarrArray | xr.DataArray


def choose_variables(variables: Mapping[str, Variable], options: ReadOptions) -> str | list[str]:
    """The name of the one variable that has all the columns, or the names of one variable for each column.

    `variables` are the arrays that are not coordinates.
    """
    contents = ", ".join(f"{name!r} {tuple(array.shape)} {array.dtype}" for name, array in variables.items())
    contents = f"The variables are: {contents or 'none'}."
    mask = options.mask if isinstance(options.mask, str) else None
    for option, name in (("variable", options.variable), ("mask", mask)):
        if name is not None and name not in variables:
            raise ValueError(f"{option}={name!r} was not found. {contents}")
    if options.variable is not None:
        return options.variable
    if options.fitted.get("variable") in variables:
        return str(options.fitted["variable"])

    wanted = [str(column) for column in options.columns or ()]
    if wanted and options.feature_dim is None and all(name in variables for name in wanted):
        return wanted
    others = {name: array for name, array in variables.items() if name != mask and array.ndim > 0}
    flags = [name for name, array in others.items() if array.ndim > 1 and holds_flags(array)]
    matrices = [name for name, array in others.items() if array.ndim > 1 and name not in flags]
    if len(matrices) == 1:
        if options.mask is None and flags:
            raise ValueError(
                f"It is not clear whether {listed(flags)} marks the missing cells of {matrices[0]!r}. Set "
                f"mask={flags[0]!r} if True there means missing, or variable={matrices[0]!r} to ignore it. {contents}"
            )
        return matrices[0]
    if not matrices and len({array.shape for array in others.values()}) == 1:
        return list(others)
    raise ValueError(
        "It is not clear what to read. Set variable= to the one that holds all the columns, or columns= to one "
        f"variable for each column. {contents}"
    )


def with_fitted_mask(variables: Mapping[str, Variable], options: ReadOptions) -> ReadOptions:
    """The mask that a model was fitted with applies to any data that has a variable of that name."""
    if options.mask is None and options.fitted.get("mask") in variables:
        return replace(options, mask=options.fitted["mask"])
    return options


def holds_flags(array: Variable) -> bool:
    """xarray stores booleans as int8, with an attribute that says so."""
    return bool(array.dtype == bool or array.attrs.get("dtype") == "bool")


def require_same_shape(variables: Mapping[str, Variable]) -> None:
    if len({tuple(array.shape) for array in variables.values()}) > 1:
        shapes = ", ".join(f"{name!r} {tuple(array.shape)}" for name, array in variables.items())
        raise ValueError(f"Columns must have the same shape, but these differ: {shapes}. Choose with columns=.")


def feature_axis(dims: Sequence[Hashable], options: ReadOptions) -> int | None:
    """The axis along which the columns lie; None for a vector, which is one column."""
    feature_dim = options.feature_dim
    if feature_dim is None and options.fitted.get("feature_dim") in dims:
        feature_dim = options.fitted["feature_dim"]
    if feature_dim is None:
        if len(dims) > 2:
            raise ValueError(
                f"The data has {len(dims)} dimensions: {listed(dims)}. Set feature_dim= to the one that holds "
                "the columns; the others become rows."
            )
        return 1 if len(dims) == 2 else None
    if feature_dim in dims:
        return list(dims).index(feature_dim)
    if isinstance(feature_dim, int) and -len(dims) <= feature_dim < len(dims):
        return feature_dim % len(dims)
    raise ValueError(f"feature_dim={feature_dim!r} is not a dimension of the data. Choose from {listed(dims)}.")
