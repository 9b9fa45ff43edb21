"""How a model, a result and a published table show themselves, as text and as HTML."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from bayes_srgca.errors import printable

_MAX_SHOWN_ROWS = 60


class Display(NamedTuple):
    """A title, labelled facts, warnings and perhaps a table."""

    title: str
    facts: Mapping[str, str]
    warnings: Sequence[str]
    table: pd.DataFrame | None = None

    def text(self) -> str:
        """Lay out for a terminal."""
        width = max(map(len, self.facts))
        lines = [self.title, *(f"  {name:<{width}}  {fact}" for name, fact in self.facts.items())]
        lines += [textwrap.fill(f"Warning: {each}", 100) for each in self.warnings]
        if self.table is not None:
            lines += ["", self.table.to_string(float_format=_number, max_rows=_MAX_SHOWN_ROWS)]
        return printable("\n".join(lines))

    def html(self) -> str:
        """Lay out for a notebook. The class keeps MathJax off the user's dollar signs."""
        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(fact)}</td></tr>"
            for name, fact in self.facts.items()
        )
        parts = [f"<strong>{escape(self.title)}</strong><table>{facts}</table>"]
        parts += [f"<p><strong>Warning:</strong> {escape(each)}</p>" for each in self.warnings]
        if self.table is not None:
            table = self.table.to_html(float_format=_number, max_rows=_MAX_SHOWN_ROWS, border=0)
            parts.append(f"<details><summary>Parameters</summary>{table}</details>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Displayed:
    """The base of whatever shows itself as a `Display`."""

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        raise NotImplementedError


def _number(value: float) -> str:
    return f"{value:.4g}"
