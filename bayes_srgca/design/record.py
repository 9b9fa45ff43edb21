"""A specification as plain JSON values, and back. This layout is part of the saved format."""

import math
from dataclasses import asdict
from typing import Any, get_args

from bayes_srgca.core.arrays import Index
from bayes_srgca.core.families import FAMILIES, MIXTURES, family_of
from bayes_srgca.design.correlation import CorrelationTerm
from bayes_srgca.design.covariates import Envelope, Trend
from bayes_srgca.design.extent import Extent
from bayes_srgca.design.groups import GroupTerm
from bayes_srgca.design.response import Response
from bayes_srgca.design.sigma import SigmaTerm
from bayes_srgca.design.sites import AgeBasis, SiteTerm
from bayes_srgca.design.specification import ShapeTerm, Specification
from bayes_srgca.design.survey import SurveyTerm
from bayes_srgca.design.terms import Category, Factor, Number, Spline, Terms
from bayes_srgca.errors import check_choice
from bayes_srgca.formula.correlation_call import parse_correlation
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, MeanBasis, SigmaBasis

Json = dict[str, Any]

_ENDS = ("bounds", "limits")


def to_record(spec: Specification) -> Json:
    """Write out everything that `from_record` needs."""
    sigma, term = spec.sigma, spec.correlation
    return {
        "formula": spec.formula,
        "sigma_formula": spec.sigma_formula,
        "response": asdict(spec.response)
        | {name: _ends_record(getattr(spec.response, name)) for name in _ENDS},
        "fixed": _terms_record(spec.fixed),
        "random": _terms_record(spec.random),
        "subject": spec.subject,
        "sigma": {
            "index": sigma.index,
            "x": sigma.x and sigma.x.text,
            "by": sigma.by and _factor_record(sigma.by),
            "shape": sigma.basis.shape,
            "knots": asdict(sigma.basis.knots),
            "floor": sigma.floor,
            "link": sigma.basis.link,
            "nodes": sigma.nodes,
            "terms": _terms_record(sigma.terms),
            "centres": sigma.centres,
        },
        "extent": asdict(spec.extent),
        "family": spec.family,
        **({"contaminated": True} if spec.contaminated else {}),
        "shapes": {
            name: {"formula": formula, "terms": _terms_record(terms)}
            for name, (formula, terms) in spec.shapes.items()
        },
        "correlation": term
        and {"text": term.text, "knots": asdict(term.knots), "steps": term.steps},
        "unit": spec.unit,
        "site": spec.site and asdict(spec.site),
        "survey": spec.survey and asdict(spec.survey),
        "groups": [vars(each) | {"terms": _terms_record(each.terms)} for each in spec.groups],
    }


def from_record(record: Json) -> Specification:
    """Rebuild a specification. Its expressions pass the same check as a user's formula."""
    record = {"groups": (), "contaminated": False} | _with_tuples(record)
    extent, response, term = record["extent"], record["response"], record["correlation"]
    check_choice("The family", record["family"], MIXTURES if record["contaminated"] else FAMILIES)
    family = family_of(record["family"], record["contaminated"])
    shapes = {name: record["shapes"][name] for name in family.shapes}
    extent["trends"] = tuple({n: Trend(*t) for n, t in each.items()} for each in extent["trends"])
    extent["envelopes"] = tuple(Envelope(*each) for each in extent["envelopes"])
    if (site := record["site"]) and site.get("basis"):
        site["basis"] = AgeBasis(**site["basis"])
    if term:
        term |= {"call": parse_correlation(term["text"]), "knots": Knots(**term["knots"])}
    rebuilt = {
        "response": Response(**response | {name: _ends(*response[name]) for name in _ENDS}),
        "fixed": _terms(record["fixed"]),
        "random": _terms(record["random"]),
        "sigma": _sigma(record["sigma"]),
        "extent": Extent(**extent),
        "shapes": {n: ShapeTerm(s["formula"], _terms(s["terms"])) for n, s in shapes.items()},
        "correlation": term and CorrelationTerm(**term),
        "site": site and SiteTerm(**site),
        "survey": record["survey"] and SurveyTerm(**record["survey"]),
        "groups": tuple(GroupTerm(**g | {"terms": _terms(g["terms"])}) for g in record["groups"]),
    }
    return Specification(**record | rebuilt)


def _with_tuples(value: Any) -> Any:
    """Return a copy in which JSON's lists are tuples again."""
    if isinstance(value, dict):
        return {name: _with_tuples(each) for name, each in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list | tuple) else value


def _ends_record(ends: tuple[float, float]) -> list[float | None]:
    """JSON has no infinity."""
    return [end if math.isfinite(end) else None for end in ends]


def _ends(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _terms_record(terms: Terms) -> list[list[Json]]:
    return [[_factor_record(each) for each in product] for product in terms.products]


def _factor_record(factor: Factor) -> Json:
    if isinstance(factor, Category):
        return {"kind": "category", **asdict(factor)}
    if isinstance(factor, Number):
        return {"kind": "number", "x": factor.x.text}
    return {"kind": "spline", "x": factor.x.text, "nodes": factor.nodes, **asdict(factor.basis)}


def _terms(products: list[list[Json]]) -> Terms:
    return Terms(tuple(tuple(map(_factor, product)) for product in products))


def _factor(record: Json) -> Factor:
    if record["kind"] == "category":
        return Category(record["column"], record["levels"], record["reduced"])
    if record["kind"] == "number":
        return Number(Expression(record["x"]))
    check_choice("A shape", record["shape"], SHAPES)
    basis = MeanBasis(record["shape"], Knots(**record["knots"]))
    return Spline(Expression(record["x"]), basis, int(record["nodes"]))


def _sigma(record: Json) -> SigmaTerm:
    check_choice("σ's index", record["index"], get_args(Index))
    check_choice("σ's shape", record["shape"], ("constant", *SHAPES))
    by: Any = record["by"] and _factor(record["by"])
    check_choice("σ's link", record["link"], ("identity", "log"))
    levels = len(by.levels) if by else 1
    basis = SigmaBasis(record["shape"], Knots(**record["knots"]), levels, record["link"])
    x = record["x"] and Expression(record["x"])
    added = int(record["nodes"]), _terms(record["terms"]), record["centres"]
    return SigmaTerm(record["index"], x, by, basis, float(record["floor"]), *added)
