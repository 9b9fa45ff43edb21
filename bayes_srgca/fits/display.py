"""How a model and a result show themselves, as text and as HTML."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from bayes_srgca.design.specification import Specification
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


def model_facts(spec: Specification, sizes: Mapping[str, Any]) -> dict[str, str]:
    """Return the facts that a model and its results share; `sizes` is from `Problem.sizes`."""
    data = f"{sizes['rows']:,} rows"
    data += f", {sizes['subjects']:,} subjects ({spec.subject})" if spec.subject else ""
    if site := spec.site:
        added = f" and {len(site.added)} added" if site.added else ""
        data += f", {len(site.levels):,} sites{added} ({site.column})"
    counts = zip(sizes.get("censored", (0, 0)), ("left", "right"), strict=True)
    data += "".join(f", {count:,} {side}-censored" for count, side in counts if count)
    data += f"; {sizes['excluded']:,} left out as wild" if sizes.get("excluded") else ""
    facts = {"mean": spec.formula, "sigma": spec.sigma_formula} | added_parts(spec)
    facts |= {n: str(v) for n, v in spec.options.given.items() if n in ("bounds", "step")}
    facts["data"] = data
    if spec.survey:
        design, named = sizes["design"], spec.options.given
        parts = [f"weights {named['weights']}"] if "weights" in named else []
        parts += (
            [f"{design['clusters']:,} clusters ({named['cluster']})"] if "cluster" in named else []
        )
        parts += [f"{design['strata']:,} strata ({named['strata']})"] if "strata" in named else []
        size = f"effective sample size {design['effective_size']:,.0f} by the weights"
        if "design_effect" in sizes and spec.survey.cluster:
            whole = design["effective_size"] / sizes["design_effect"]
            size += f", and {whole:,.0f} for the median's level with the clusters"
        facts["survey"] = f"{', '.join(parts)}; {size}"
    if moving := spec.extent.moving:
        facts["grid"] = f"holds {' and '.join(moving)} at the typical value for each {spec.time}"
    return facts


def added_parts(spec: Specification) -> dict[str, str]:
    """Return the family, skew, tails and correlation, where they are not the defaults."""
    parts = {name: spec.arguments[name] for name in ("family", "skew", "tails", "correlation")}
    return {name: text for name, text in parts.items() if text not in (None, "normal", "1")}


def _number(value: float) -> str:
    return f"{value:.4g}"
