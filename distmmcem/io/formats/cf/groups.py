"""Variables in the groups of a NetCDF file or a Zarr store, where they are known by their paths."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from posixpath import dirname, join

from distmmcem.errors import listed
from distmmcem.io.formats.cf.variables import Contents
from distmmcem.io.options import ReadOptions


def gather(
    look: Callable[[str], Contents | None], all_groups: Callable[[], Iterable[str]], options: ReadOptions
) -> tuple[Contents, ReadOptions]:
    """The variables that the options can mean, and the options in their terms.

    `look` gives what the group at a path holds, if there is one; "" is the top.
    """
    top = look("")
    assert top is not None
    variable = options.variable or options.fitted.get("variable")
    if variable is not None and variable not in top.data and (group := look(variable.strip("/"))) is not None:
        return _with_inherited(look, variable.strip("/"), group), replace(options, variable=None, fitted=_rest(options))

    named = [variable, options.mask, options.fitted.get("mask"), *(options.columns or ())]
    paths = dict.fromkeys(dirname(name) for name in named if isinstance(name, str) and "/" in name)
    groups = {path: group for path in paths if (group := look(path.strip("/"))) is not None}
    contents = top
    for path, group in reversed(groups.items()):
        data = {join(path, name): each for name, each in group.data.items()}
        coordinates = _with_inherited(look, path.strip("/"), group).coordinates
        contents = replace(top, data={**contents.data, **data}, coordinates={**contents.coordinates, **coordinates})
    if (groups or top.measured) and options.variable in (None, *contents.data):
        return contents, options

    filled = {path: group for path in all_groups() if (group := look(path)) is not None and group.measured}
    if len(filled) == 1 and not top.measured and not groups:
        return _with_inherited(look, *filled.popitem()), options
    if filled:
        inside = [join(path, name) for path, group in filled.items() for name in group.measured]
        cause = "The data lies in groups" if options.variable is None else f"variable={variable!r} was not found"
        raise ValueError(
            f"{cause}. Set variable= to a group ({listed(filled)}) or to a variable "
            f"({listed([*top.measured, *inside], 30)})."
        )
    return top, options


def _with_inherited(look: Callable[[str], Contents | None], path: str, group: Contents) -> Contents:
    """A group also has the coordinates of those above it, unless it has a dimension of its own by that name."""
    sizes = {dim: size for each in group.variables.values() for dim, size in each.sizes.items()}
    coordinates = dict(group.coordinates)
    referred = {name for each in group.variables.values() for name in each.referred(["coordinates"])}
    while path:
        path = dirname(path)
        above = look(path) or Contents({})
        for name, each in above.variables.items():
            fits = all(sizes.get(dim, size) == size for dim, size in each.sizes.items())
            if fits and (name in above.coordinates or name in referred) and name not in group.data:
                coordinates.setdefault(name, each)
    return replace(group, coordinates=coordinates)


def _rest(options: ReadOptions) -> dict[str, str]:
    return {option: name for option, name in options.fitted.items() if option != "variable"}
