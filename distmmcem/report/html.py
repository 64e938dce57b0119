"""The blocks that the report and a notebook's displays are made of. The templates escape all their text."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import pandas as pd

from distmmcem.errors import figure
from distmmcem.report.abridged import first_rows

if TYPE_CHECKING:  # matplotlib is an extra
    from jinja2 import Environment
    from matplotlib.axes import Axes

_WIDTHS = 6.0, 4.0  # of a picture in inches: on a desk or on paper, and on a phone, where its letters must not shrink


class Text(NamedTuple):
    lines: Sequence[str]
    kind: str = ""  # "lead", "note" or "warning"


class Heading(NamedTuple):
    title: str
    caption: str = ""


class Bullets(NamedTuple):
    items: Sequence[str]


class Card(NamedTuple):
    title: str
    colour: str
    text: str
    note: str


class Cards(NamedTuple):
    cards: Sequence[Card]


class Table(NamedTuple):
    headings: list[str]
    rows: list[tuple[str, list[tuple[str, float]]]]  # a label, and each cell's text and shade
    remarks: list[str]

    @classmethod
    def of(
        cls, frame: pd.DataFrame, written: Callable[[float], str] = figure, shades: pd.DataFrame | None = None
    ) -> "Table":
        """The index labels the rows. A hole is blank. `shades` are shares, and a larger one is darker."""
        frame, remarks = first_rows(frame)
        darkness = frame.map(lambda _: 0.0) if shades is None else (shades.fillna(0).clip(lower=0) ** 0.7).round(2)
        texts = frame.astype(object).map(lambda each: written(each) if isinstance(each, float) else each, "ignore")
        cells = zip(texts.where(frame.notna(), "").to_numpy().tolist(), darkness.to_numpy().tolist(), strict=False)
        rows = [list(zip(map(str, own), dark, strict=True)) for own, dark in cells]
        corner = frame.index.name or frame.columns.name or ""
        return cls(
            list(map(str, [corner, *frame.columns])), list(zip(map(str, frame.index), rows, strict=True)), remarks
        )


class Picture(NamedTuple):
    title: str
    wide: str
    narrow: str

    @classmethod
    def of(cls, title: str, draw: Callable[["Axes"], object], height: float = 3.8) -> "Picture":
        return cls(title, *(_as_address(draw, width, height) for width in _WIDTHS))


class Fold(NamedTuple):
    """It is open in print."""

    title: str
    blocks: Sequence["Block"]


Block: TypeAlias = Text | Heading | Bullets | Cards | Table | Picture | Fold


def render(*blocks: Block) -> str:
    return str(_templates().from_string('{% from "blocks.html" import show %}{{ show(blocks) }}').render(blocks=blocks))


def render_page(title: str, blocks: Iterable[Block]) -> str:
    return _templates().get_template("page.html").render(title=title, blocks=list(blocks))


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined
    from markupsafe import Markup, escape

    loader = PackageLoader(__package__)
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    # A notebook would typeset what lies between two dollar signs of one element.
    templates.filters["inert"] = lambda text: escape(text).replace("$", Markup("<span>$</span>"))
    return templates


def _as_address(draw: Callable[["Axes"], object], width: float, height: float) -> str:
    """Where matplotlib's font lacks a letter of a column's name, the browser draws the text, with its own fonts."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    picture, kind = io.BytesIO(), "png"
    style: Any = {"svg.fonttype": "none", "font.size": 10 if width == _WIDTHS[0] else 9}
    with warnings.catch_warnings(record=True, action="always") as caught, rc_context(style):
        draw((drawing := Figure((width, height), layout="constrained")).subplots())
        drawing.savefig(picture, format="png", dpi=160)
        if any("missing from" in str(each.message) for each in caught):
            picture, kind = io.BytesIO(), "svg+xml"
            drawing.savefig(picture, format="svg", metadata={"Date": None})
    return f"data:image/{kind};base64,{base64.b64encode(picture.getvalue()).decode()}"
