"""How a model and a result show themselves, as text and as HTML."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from bayes_srgca.design.specification import Specification

_MOST_ROWS = 60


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
            lines += ["", self.table.to_string(float_format=_number, max_rows=_MOST_ROWS)]
        return "\n".join(lines)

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
            table = self.table.to_html(float_format=_number, max_rows=_MOST_ROWS, border=0)
            parts.append(f"<details><summary>Parameters</summary>{table}</details>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def model_facts(spec: Specification, rows: int, subjects: int) -> dict[str, str]:
    """Return the facts that a model and its results share."""
    groups = f", {subjects:,} subjects ({spec.subject})" if spec.subject else ""
    formulas = {"mean": spec.formula, "sigma": spec.sigma_formula} | added_parts(spec)
    return formulas | {"data": f"{rows:,} rows{groups}"}


def added_parts(spec: Specification) -> dict[str, str]:
    """Return the family, skew, tails and correlation, where they are not the defaults."""
    parts = {name: spec.arguments[name] for name in ("family", "skew", "tails", "correlation")}
    return {name: text for name, text in parts.items() if text not in (None, "normal", "1")}


def _number(value: float) -> str:
    return f"{value:.4g}"
