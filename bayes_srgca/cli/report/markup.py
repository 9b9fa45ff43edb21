"""Pieces of HTML. Every text that enters here is escaped, unless it is `Html` already."""

import base64
import html
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools
from bayes_srgca.cli.output import image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_UNFOLDED = 30  # rows of a table
_DOTS_PER_INCH = 170
_SHOWN_PER_INCH, _LEAST_PER_INCH = 110, 38


class Html(str):
    """Finished markup."""


def tag(name: str, /, *content: object, **attributes: object) -> Html:
    """Return an element. A trailing underscore is dropped from an attribute, as in ``class_``."""
    written = "".join(
        f' {key.rstrip("_")}="{html.escape(str(value))}"' for key, value in attributes.items()
    )
    if name in ("img", "meta"):
        return Html(f"<{name}{written}>")
    inner = "".join(each if isinstance(each, Html) else html.escape(str(each)) for each in content)
    return Html(f"<{name}{written}>{inner}</{name}>")


def document(title: str, *content: Html) -> str:
    """Return a page that needs no other file and runs no script."""
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(style)),
    )
    body = tag("body", tag("h1", title), *content)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def picture(figure: "Figure", description: str, caption: str) -> Html:
    """Embed a figure. As pixels, its size does not grow with the number of rows."""
    source = "data:image/png;base64," + base64.b64encode(image(figure, dpi=_DOTS_PER_INCH)).decode()
    width = round(figure.get_figwidth() * _SHOWN_PER_INCH)
    # On a phone a figure of many panels scrolls sideways: shrunk to fit, it could not be read.
    least = f"min-width: {round(figure.get_figwidth() * _LEAST_PER_INCH)}px"
    shown = tag("img", src=source, alt=description, width=width, style=least)
    return tag("figure", tag("div", shown, class_="scroll"), tag("figcaption", caption))


def facts(pairs: Mapping[str, object]) -> Html:
    """Return a list of names and values."""
    return tag("dl", *(Html(tag("dt", name) + tag("dd", fact)) for name, fact in pairs.items()))


def folded_if_long(content: Html, count: int, things: str) -> Html:
    """Hide a table of `count` things until it is clicked, if they are many."""
    if count <= _MOST_UNFOLDED:
        return content
    return tag("details", tag("summary", f"Show all {count:,} {things}"), content)


def table(
    frame: pd.DataFrame, decimals: Mapping[str, int] | None = None, marked: Bools | None = None
) -> Html:
    """Return a table without its index: numbers to the right, text to the left.

    Numbers have four digits, or the `decimals` given for their column. `marked` cells get a dagger.
    """
    places = [(decimals or {}).get(name) for name in frame]
    kinds = ["number" if dtype.kind in "iuf" else "text" for dtype in frame.dtypes]
    daggers = np.where(np.zeros(frame.shape, bool) if marked is None else marked, "† ", "")

    def row(name: str, cells: Sequence[Any], marks: Sequence[str]) -> Html:
        parts = zip(marks, map(_shown, cells, places), kinds, strict=True)
        return tag("tr", *(tag(name, mark, cell, class_=kind) for mark, cell, kind in parts))

    head = tag("thead", row("th", list(frame), [""] * len(kinds)))
    rows = zip(frame.itertuples(index=False, name=None), daggers, strict=True)
    body = tag("tbody", *(row("td", cells, marks) for cells, marks in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def _shown(cell: Any, decimals: int | None) -> object:
    if not isinstance(cell, float):
        return cell
    if math.isnan(cell):
        return ""
    if decimals is not None:
        return f"{cell:,.{decimals}f}".replace("-", "−")
    return (f"{cell:,.0f}" if 1e3 <= abs(cell) < 1e9 else f"{cell:.4g}").replace("-", "−")
