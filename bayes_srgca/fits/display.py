"""The facts that a model and a result show of themselves."""

from collections.abc import Mapping
from typing import Any

from bayes_srgca.core.families import CURVES
from bayes_srgca.design.specification import Specification


def model_facts(spec: Specification, sizes: Mapping[str, Any]) -> dict[str, str]:
    """Return the facts that a model and its results share; `sizes` is from `Problem.sizes`."""
    data = f"{sizes['rows']:,} rows"
    data += f", {sizes['subjects']:,} subjects ({spec.subject})" if spec.subject else ""
    if site := spec.site:
        added = f" and {len(site.added)} added" if site.added else ""
        data += f", {len(site.levels):,} sites{added} ({site.column})"
        data += f", each with a curve along {spec.time}" * bool(site.basis)
    counts = zip(sizes.get("censored", (0, 0)), ("left", "right"), strict=True)
    data += "".join(f", {count:,} {side}-censored" for count, side in counts if count)
    data += f"; {sizes['excluded']:,} left out as wild" if sizes.get("excluded") else ""
    facts = {"mean": spec.formula, "sigma": spec.sigma_formula} | added_parts(spec)
    facts |= {n: str(v) for n, v in spec.options.given.items() if n in ("bounds", "step")}
    facts |= {"contaminated": "the centiles are the main part's"} if spec.contaminated else {}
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
    """Return the family, its curves and the correlation, where they are not the defaults."""
    parts = {name: spec.arguments[name] for name in ("family", *CURVES, "correlation")}
    return {name: text for name, text in parts.items() if text not in (None, "normal", "1")}
