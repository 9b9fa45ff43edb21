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
    extent, shapes, term = record["extent"], record["shapes"], record["correlation"]
    response, site = record["response"], record["site"]
    contaminated = bool(record.get("contaminated"))
    check_choice("The family", record["family"], MIXTURES if contaminated else FAMILIES)
    return Specification(
        record["formula"],
        record["sigma_formula"],
        Response(**response | {name: _ends(response[name]) for name in _ENDS}),
        _terms(record["fixed"]),
        _terms(record["random"]),
        record["subject"],
        _sigma(record["sigma"]),
        Extent(
            extent["time"],
            _pairs(extent["ranges"]),
            extent["typical"],
            tuple(extent["groups"]),
            {column: _pairs(levels) for column, levels in extent["spans"].items()},
            tuple({n: Trend(*map(tuple, t)) for n, t in each.items()} for each in extent["trends"]),
            tuple(Envelope(a, b, *map(tuple, ends)) for a, b, *ends in extent["envelopes"]),
            tuple(extent["times"]),
        ),
        record["family"],
        {
            name: ShapeTerm(shapes[name]["formula"], _terms(shapes[name]["terms"]))
            for name in family_of(record["family"], contaminated).shapes
        },
        term and _correlation(term),
        float(record["unit"]),
        site and _site(site),
        record["survey"] and SurveyTerm(**record["survey"]),
        tuple(
            GroupTerm(each["column"], _terms(each["terms"]), bool(each["nested"]))
            for each in record.get("groups", ())
        ),
        contaminated=contaminated,
    )


def _site(record: Json) -> SiteTerm:
    if basis := record.get("basis"):
        basis = AgeBasis(basis["column"], tuple(basis["knots"]), tuple(map(tuple, basis["mix"])))
    return SiteTerm(record["column"], tuple(record["levels"]), tuple(record["added"]), basis)


def _correlation(record: Json) -> CorrelationTerm:
    call = parse_correlation(record["text"])
    return CorrelationTerm(record["text"], call, _knots(record["knots"]), bool(record["steps"]))


def _ends_record(ends: tuple[float, float]) -> list[float | None]:
    """JSON has no infinity."""
    return [end if math.isfinite(end) else None for end in ends]


def _ends(record: list[float | None]) -> tuple[float, float]:
    low, high = record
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
        return _category(record)
    if record["kind"] == "number":
        return Number(Expression(record["x"]))
    check_choice("A shape", record["shape"], SHAPES)
    basis = MeanBasis(record["shape"], _knots(record["knots"]))
    return Spline(Expression(record["x"]), basis, int(record["nodes"]))


def _category(record: Json) -> Category:
    return Category(record["column"], tuple(record["levels"]), bool(record["reduced"]))


def _sigma(record: Json) -> SigmaTerm:
    check_choice("σ's index", record["index"], get_args(Index))
    check_choice("σ's shape", record["shape"], ("constant", *SHAPES))
    by = record["by"] and _category(record["by"])
    check_choice("σ's link", record["link"], ("identity", "log"))
    levels = len(by.levels) if by else 1
    basis = SigmaBasis(record["shape"], _knots(record["knots"]), levels, record["link"])
    x = record["x"] and Expression(record["x"])
    added = int(record["nodes"]), _terms(record["terms"]), tuple(record["centres"])
    return SigmaTerm(record["index"], x, by, basis, float(record["floor"]), *added)


def _knots(record: Json) -> Knots:
    low, high = record["boundary"]
    return Knots(record["degree"], tuple(record["interior"]), (low, high))


def _pairs(record: Json) -> dict[str, tuple[float, float]]:
    return {name: (float(low), float(high)) for name, (low, high) in record.items()}
