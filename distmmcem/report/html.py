"""Text and tables as HTML, for the report and for notebooks. Users' text is escaped here."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from distmmcem.report.abridged import first_rows


def lines(texts: Iterable[str], kind: str = "") -> str:
    return f"<p{f' class={kind!r}' * bool(kind)}>{'<br>'.join(map(_text, texts))}</p>"


def bullets(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{_text(text)}</li>" for text in texts)
    return items and f"<ul>{items}</ul>"


def table(frame: pd.DataFrame, float_format: str = "{:.5g}", index: bool = True) -> str:
    frame, remark = first_rows(frame)
    with pd.option_context("display.max_colwidth", None):
        cells = frame.to_html(border=0, escape=True, index=index, float_format=float_format.format, na_rep="")
    return f"<div class='wide'>{_without_formulas(cells)}</div>" + lines(remark, "note") * bool(remark)


def shaded(shares: pd.DataFrame) -> str:
    """A table of shares, darker where they are larger."""

    def cell(share: float) -> str:
        text = "<1%" if 1e-9 < share < 0.005 else f"{abs(share):.0%}"
        return (
            f"<td style='background:rgba(230,159,0,{share**0.7:.2f})'>{_text(text)}</td>" if share >= 0 else "<td></td>"
        )

    head = "".join(f"<th>{_text(str(name))}</th>" for name in [shares.columns.name, *shares.columns])
    rows = [f"<tr><th>{_text(str(name))}</th>{''.join(map(cell, row))}</tr>" for name, row in shares.iterrows()]
    return f"<div class='wide'><table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table></div>"


def _text(text: str) -> str:
    return _without_formulas(escape(text))


def _without_formulas(markup: str) -> str:
    """A notebook would typeset what lies between two dollar signs of one element."""
    return markup.replace("$", "<span>$</span>")
