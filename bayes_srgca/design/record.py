"""A specification as plain JSON values, and back. This layout is part of the saved format."""

from dataclasses import asdict
from typing import Any, get_args

from bayes_srgca.core.arrays import Index
from bayes_srgca.core.families import FAMILIES
from bayes_srgca.design.correlation import CorrelationTerm
from bayes_srgca.design.extent import Extent
from bayes_srgca.design.response import Response
from bayes_srgca.design.specification import ShapeTerm, SigmaTerm, Specification
from bayes_srgca.design.terms import Category, Factor, Number, Spline, Terms
from bayes_srgca.errors import check_choice
from bayes_srgca.formula.correlation_call import parse_correlation
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, MeanBasis, SigmaBasis

Json = dict[str, Any]


def to_record(spec: Specification) -> Json:
    """Write out everything that `from_record` needs."""
    sigma, term = spec.sigma, spec.correlation
    return {
        "formula": spec.formula,
        "sigma_formula": spec.sigma_formula,
        "response": asdict(spec.response),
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
        },
        "extent": asdict(spec.extent),
        "family": spec.family,
        "shapes": {
            name: {"formula": formula, "terms": _terms_record(terms)}
            for name, (formula, terms) in spec.shapes.items()
        },
        "correlation": term and {"text": term.text, "knots": asdict(term.knots)},
        "unit": spec.unit,
    }


def from_record(record: Json) -> Specification:
    """Rebuild a specification. Its expressions pass the same check as a user's formula."""
    extent, shapes, term = record["extent"], record["shapes"], record["correlation"]
    check_choice("The family", record["family"], FAMILIES)
    return Specification(
        record["formula"],
        record["sigma_formula"],
        Response(**record["response"]),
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
        ),
        record["family"],
        {
            name: ShapeTerm(shapes[name]["formula"], _terms(shapes[name]["terms"]))
            for name in FAMILIES[record["family"]].shapes
        },
        term
        and CorrelationTerm(term["text"], parse_correlation(term["text"]), _knots(term["knots"])),
        float(record["unit"]),
    )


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
    return SigmaTerm(record["index"], x, by, basis, float(record["floor"]), int(record["nodes"]))


def _knots(record: Json) -> Knots:
    low, high = record["boundary"]
    return Knots(record["degree"], tuple(record["interior"]), (low, high))


def _pairs(record: Json) -> dict[str, tuple[float, float]]:
    return {name: (float(low), float(high)) for name, (low, high) in record.items()}
