"""Pieces of HTML. Every text that enters here is escaped, unless it is `Html` already."""

import base64
import html
import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


def picture(figure: "Figure", description: str, caption: str) -> Html:
    """Embed a figure. As pixels, its size does not grow with the number of rows."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = round(figure.get_figwidth() * _SHOWN_PER_INCH)
    # On a phone a figure of many panels scrolls sideways: shrunk to fit, it could not be read.
    least = f"min-width: {round(figure.get_figwidth() * _LEAST_PER_INCH)}px"
    image = tag("img", src=source, alt=description, width=width, style=least)
    return tag("figure", tag("div", image, class_="scroll"), tag("figcaption", caption))


def facts(pairs: Mapping[str, object]) -> Html:
    """Return a list of names and values."""
    return tag("dl", *(Html(tag("dt", name) + tag("dd", fact)) for name, fact in pairs.items()))


def folded(summary: str, content: Html) -> Html:
    """Hide `content` until `summary` is clicked."""
    return tag("details", tag("summary", summary), content)


def table(frame: pd.DataFrame, decimals: Mapping[str, int] | None = None) -> Html:
    """Return a table without its index: numbers to the right, text to the left.

    Numbers have four digits, or the `decimals` given for their column.
    """
    places = [(decimals or {}).get(name) for name in frame]
    kinds = ["number" if dtype.kind in "iuf" else "text" for dtype in frame.dtypes]

    def row(name: str, cells: Sequence[Any]) -> Html:
        pairs = zip(map(_shown, cells, places), kinds, strict=True)
        return tag("tr", *(tag(name, cell, class_=kind) for cell, kind in pairs))

    head = tag("thead", row("th", list(frame)))
    body = tag("tbody", *(row("td", cells) for cells in frame.itertuples(index=False, name=None)))
    return tag("div", tag("table", head, body), class_="scroll")


def _shown(cell: Any, decimals: int | None) -> object:
    if not isinstance(cell, float):
        return cell
    if math.isnan(cell):
        return ""
    if decimals is not None:
        return f"{cell:,.{decimals}f}".replace("-", "−")
    return (f"{cell:,.0f}" if 1e3 <= abs(cell) < 1e9 else f"{cell:.4g}").replace("-", "−")
