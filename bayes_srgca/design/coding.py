"""Turn a formula's products into terms for one data set: levels, contrasts and knots."""

import itertools
import math
from collections.abc import Collection, Sequence

import pandas as pd
from formulaic import Formula
from formulaic.parser.types import Factor as StandIn
from formulaic.parser.types import Term

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import read_categories
from bayes_srgca.design.terms import Category, Factor, Number, Spline, Terms, column_limit, evaluate
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.parse import AsCategory, Atom, Products
from bayes_srgca.formula.spline_call import SplineCall
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import MeanBasis

MAX_CROSSED = 6
_MANY_LEVELS = 12


def category(column: str, rows: pd.DataFrame, reduced: bool = False) -> Category:
    """Return the factor of the levels that `rows` hold."""
    return Category(column, tuple(read_categories(rows[column]).categories.tolist()), reduced)


def code_terms(products: Products, rows: pd.DataFrame, categorical: Collection[str]) -> Terms:
    """Fix the terms for `rows`. A plain column named in `categorical` gets indicators."""
    products = tuple(
        dict.fromkeys(tuple(dict.fromkeys(_resolve(each, categorical))) for each in products)
    )
    for product in products:
        if sum(isinstance(atom, SplineCall) for atom in product) > 1:
            raise InputError("Two s() cannot be multiplied. Cross s() with plain columns only.")
        if len(product) > MAX_CROSSED:
            raise InputError(f"A term crosses {len(product)} columns; the limit is {MAX_CROSSED}.")
    calls = dict.fromkeys(a for each in products for a in each if isinstance(a, SplineCall))
    splines = {call: _spline(call, rows, products) for call in calls}
    _check_width(products, rows, splines)
    contrasts = _contrasts([each for each in products if not _has_shape(each)])
    coded = []
    for product in products:
        if not _has_shape(product):
            blocks = contrasts[frozenset(product)]
        elif any(_splits(other, product) for other in products):
            blocks = []
        else:
            # A shape must hold for each level's curve, not for its contrast with the first.
            blocks = [dict.fromkeys(product, False)]
        coded += [_factors(block, rows, splines) for block in blocks]
    return Terms(tuple(coded))


def _check_width(products: Products, rows: pd.DataFrame, splines: dict[SplineCall, Spline]) -> None:
    """Refuse too many columns by counting them, as coding many crossed factors takes long."""
    atoms = dict.fromkeys(atom for product in products for atom in product)
    grouping = [a.column for a in atoms if isinstance(a, AsCategory)] + [c.by for c in splines]
    levels = {name: len(category(name, rows).levels) for name in grouping if name}

    def size(atom: Atom, reduced: bool) -> int:
        if isinstance(atom, SplineCall):
            return len(splines[atom].names) * levels.get(atom.by or "", 1)
        return max(levels[atom.column] - reduced, 1) if isinstance(atom, AsCategory) else 1

    # A product spans the contrasts of every subset of its factors, and each is coded once.
    width = 0
    spanned: set[frozenset[Atom]] = set()
    for product in products:
        if not _has_shape(product):
            kept = [(True, False) if isinstance(a, AsCategory) else (True,) for a in product]
            spanned |= {frozenset(itertools.compress(product, k)) for k in itertools.product(*kept)}
        elif not any(_splits(other, product) for other in products):
            width += math.prod(size(atom, False) for atom in product)
    for subset in spanned:
        width += math.prod(size(atom, True) for atom in subset)
    most = column_limit(max((levels[call.by] for call in splines if call.by), default=1))
    if width > most:
        count, name = max(((count, name) for name, count in levels.items()), default=(0, ""))
        cause = (
            f"Column {name!r} has {count:,} levels: by= and C() are for groups, not for "
            "measurements."
            if count > _MANY_LEVELS
            else "Crossed terms multiply their numbers of columns: cross fewer, or lower df."
        )
        raise InputError(f"The formula makes {width:,} columns; the limit is {most:,}. {cause}")


def _resolve(product: Sequence[Atom], categorical: Collection[str]) -> list[Atom]:
    return [
        AsCategory(str(atom.column))
        if isinstance(atom, Expression) and atom.column in categorical
        else atom
        for atom in product
    ]


def _has_shape(product: Sequence[Atom]) -> bool:
    return any(isinstance(atom, SplineCall) and atom.shape != "free" for atom in product)


def _splits(finer: Sequence[Atom], product: Sequence[Atom]) -> bool:
    """Whether `finer` is `product` for each level of some factors, and so already spans it."""
    extra = set(finer) - set(product)
    return set(product) < set(finer) and all(isinstance(atom, AsCategory) for atom in extra)


def _contrasts(products: Sequence[Sequence[Atom]]) -> dict[frozenset[Atom], list[dict[Atom, bool]]]:
    """Ask formulaic which factors lose a level for full rank, on a two-row stand-in table."""
    if not products:
        return {}
    atoms = {f"a{n}": atom for n, atom in enumerate(dict.fromkeys(a for p in products for a in p))}
    names = {atom: name for name, atom in atoms.items()}
    table = {n: ["a", "b"] if isinstance(a, AsCategory) else [0.0, 1.0] for n, a in atoms.items()}
    terms = [
        Term([StandIn(names[atom], eval_method="lookup") for atom in product])
        if product
        else Term([StandIn("1", eval_method="literal")])
        for product in products
    ]
    matrix = Formula(terms).get_model_matrix(pd.DataFrame(table, index=[0, 1]), context={})  # type: ignore[abstract]
    return {
        frozenset(atoms[each.expr] for each in row.term.factors if each.expr != "1"): [
            {atoms[each.factor.expr]: each.reduced for each in scoped.factors}
            for scoped in row.scoped_terms
        ]
        for row in matrix.model_spec.structure
    }


def _factors(
    block: dict[Atom, bool], rows: pd.DataFrame, splines: dict[SplineCall, Spline]
) -> tuple[Factor, ...]:
    """Put categories first and the spline last, so that each level's curve stays together."""
    categories: list[Factor] = []
    numbers: list[Factor] = []
    curve: list[Factor] = []
    for atom, reduced in block.items():
        if isinstance(atom, AsCategory):
            categories.append(category(atom.column, rows, reduced))
        elif isinstance(atom, Expression):
            numbers.append(Number(atom))
        else:
            categories += [category(atom.by, rows)] if atom.by else []
            curve.append(splines[atom])
    return (*categories, *numbers, *curve)


def _spline(call: SplineCall, rows: pd.DataFrame, products: Products) -> Spline:
    crossed = {a.column for p in products if call in p for a in p if isinstance(a, AsCategory)}
    groups = crossed | ({call.by} if call.by else set())
    call = call.grown(len(rows), math.prod(rows[name].nunique() for name in groups))
    knots = column_knots(call, evaluate(call.x, rows))
    return Spline(call.x, MeanBasis(call.shape, knots), call.nodes)


def column_knots(call: SplineCall, values: Floats) -> Knots:
    """Place the knots of a spline of a column, which must have enough distinct values."""
    distinct = len(pd.unique(values))
    extra = 1 + ("convex" in call.shape or "concave" in call.shape)
    if call.learnt and distinct == 2:
        raise InputError(f"{call.x.label!r} has 2 distinct values, too few for a curve. Drop s().")
    if 1 < distinct < call.df + extra and not call.learnt:
        most = distinct - extra
        way_out = f"Use df={most}, degree={min(call.degree, most - 1)}" if most else "Drop s()"
        raise InputError(
            f"{call.x.label!r} has {distinct} distinct values, too few for the {call.df + extra} "
            f"parameters of {call.text}. {way_out}."
        )
    knots = call.place_knots(values)
    outside = int(((values < knots.boundary[0]) | (values > knots.boundary[1])).sum())
    if outside:
        warn(
            f"{outside:,} rows lie outside the boundary of {call.text}. There a mean goes on as a "
            "straight line, and σ stays constant.",
            DataWarning,
        )
    return knots
