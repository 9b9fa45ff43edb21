"""From formulas and a table to a specification."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.arrays import FLOOR_SHARE, Index
from bayes_srgca.core.families import CURVES, FAMILIES, family_of
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.design import columns
from bayes_srgca.design.coding import category, code_terms, column_knots
from bayes_srgca.design.contamination import check_contaminated, main_family, side_formulas
from bayes_srgca.design.correlation import CorrelationTerm
from bayes_srgca.design.exclusion import Exclusion, exclude_wild, roles_of
from bayes_srgca.design.extent import measure_extent
from bayes_srgca.design.fitted_rows import check_responses, read_fitted
from bayes_srgca.design.groups import GroupTerm, is_nested, with_subject
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.design.response import Response
from bayes_srgca.design.roles import check_roles, column_roles, sigma_index, time_column
from bayes_srgca.design.sigma import SigmaTerm
from bayes_srgca.design.sites import SiteTerm
from bayes_srgca.design.specification import ShapeTerm, Specification
from bayes_srgca.design.subject_ids import check_ids
from bayes_srgca.design.terms import Category, Terms, column_limit, evaluate
from bayes_srgca.errors import InputError, check_choice, listing
from bayes_srgca.formula.correlation_call import CorrelationCall, parse_correlation
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.parse import Products, parse_formula, parse_shape, parse_sigma
from bayes_srgca.formula.spline_call import SplineCall
from bayes_srgca.splines.shapes import SigmaBasis

#: The integral over the effects, for intervals or a σ of the conditional mean, has at most this
#: many.
MAX_INTEGRATED_EFFECTS = 3
MAX_EFFECTS = 30
#: The boundary of a mean index is the pilot's fitted range, widened by this share at each end.
MEAN_MARGIN = 0.1


class Draft(NamedTuple):
    """A specification whose σ is still constant, as its real basis may wait on a pilot fit."""

    spec: Specification
    data: pd.DataFrame
    sigma_call: SplineCall | None
    sigma: SigmaTerm
    exclusion: Exclusion | None

    def finish(self, marginal: Floats, conditional: Floats, residual_sd: float) -> Specification:
        """Fix σ's basis and floor, from the fitted means and residual SD of the pilot."""
        call, sigma = self.sigma_call, replace(self.sigma, floor=FLOOR_SHARE * residual_sd)
        basis = SigmaBasis()
        if call is not None:
            levels = len(sigma.by.levels) if sigma.by else 1
            call = call.grown(len(self.data), levels)
            if sigma.x is not None:
                knots = column_knots(call, evaluate(sigma.x, self.data))
            else:
                means = marginal if sigma.index == "marginal" else conditional
                knots = call.place_knots(means, rule="even", margin=MEAN_MARGIN)
            basis, sigma = SigmaBasis(call.shape, knots, levels), replace(sigma, nodes=call.nodes)
        if sigma.nodes or sigma.terms.width:
            # It may span orders of magnitude, and a wild value must not lift its floor.
            sigma = replace(sigma, floor=FLOOR_SHARE * min(residual_sd, self.spec.unit) / 10)
            basis = replace(basis, link="log")
        spec = replace(self.spec, sigma=replace(sigma, basis=basis))
        if spec.correlation is not None and _has_steps(spec, spec.correlation.call):
            spec = replace(spec, correlation=replace(spec.correlation, steps=True))
        return spec


def _has_steps(spec: Specification, call: CorrelationCall) -> bool:
    """Whether the tails of the steps between visits are estimated; nlme's models have none."""
    learnt = any(
        each.penalties for block, each in spec.terms.items() if block not in PROCESS_CURVES
    )
    beyond = learnt or spec.response.coarse or spec.survey is not None
    return spec.sigma.index != "conditional" and (beyond or call.lasting or call.staged)


class Formulas(NamedTuple):
    """The texts that make a model; `shapes` holds those of the families' `CURVES`."""

    mean: str
    sigma: str
    family: str
    shapes: Mapping[str, str]
    correlation: str | None


def draft(
    formulas: Formulas, data: Any, time: str | None, options: StudyOptions, exclude: bool = False
) -> Draft:
    """Read the formulas and the table, drop incomplete rows, and fix the mean's terms.

    If `exclude`, wild rows are left out too.
    """
    parsed, (call, added) = parse_formula(formulas.mean), parse_sigma(formulas.sigma)
    contaminated = bool(options.contaminated)
    shapes = _shape_products(formulas, contaminated)
    serial = None if formulas.correlation is None else parse_correlation(formulas.correlation)
    frame = columns.as_frame(data)
    parsed = with_subject(parsed, frame, serial.subject if serial else None)
    groups = [term.column for term in parsed.groups]
    index = sigma_index(call, added, bool(parsed.random_terms), columns.column_names(frame))
    further = [product for products in (*shapes.values(), added) for product in products]
    if serial is not None:
        if serial.staged and groups:
            raise InputError(
                f"staged=True takes subjects to be independent, but they share {groups[0]!r}. "
                "Leave it out, for a joint fit."
            )
        further.append((Expression(f"I({serial.x.text})"),))
    numeric, categorical, plain_categories = column_roles(parsed, further, call, index, frame)
    subject = [parsed.subject] if parsed.subject else []
    scale: dict[str, Any] = {"transform": parsed.transform, "shift": parsed.shift}
    response = Response(parsed.response, options.censored, **scale, **options.scale)
    check_roles(options, parsed, numeric, categorical)
    if contaminated:
        check_contaminated(parsed.subject, options.site)
    predictors = numeric, categorical
    table, survey = read_fitted(frame, response, *predictors, parsed.subject, options, groups)
    sigma = SigmaTerm(index, call.x if call and index == "column" else None)
    time = time_column(
        serial.x.columns[0] if serial and time is None else time, parsed, sigma, table[numeric]
    )
    exclusion = None
    if exclude:
        roles = roles_of(response, time, predictors, parsed.subject, options.site, contaminated)
        table, exclusion = exclude_wild(table, roles)
    check_responses(table, response)
    response = response.fitted_to(table)
    for name in dict.fromkeys([*categorical, *subject, *groups, *filter(None, [options.site])]):
        columns.warn_of_near_twins(name, columns.read_categories(table[name]).categories)
    if index == "conditional":
        given = options.given | ({"censored": True} if response.censored else {})
        _check_conditional(given, serial, groups)

    if contaminated:
        texts = dict(formulas.shapes) | side_formulas(table, time, categorical)
        formulas = formulas._replace(
            family=main_family(formulas.family, response, table), shapes=texts
        )
        shapes = _shape_products(formulas, contaminated)

    coded = partial(code_terms, rows=table, categorical=plain_categories)
    fixed, random = coded(parsed.fixed), coded(parsed.random)
    _check_effects(random, index, response.coarse)
    if added:
        terms = Terms(coded(((), *added)).products[1:])
        centres = terms.sparse(table).totals(np.full(len(table), 1 / len(table)))[0]
        sigma = replace(sigma, terms=terms, centres=tuple(centres.tolist()))
    if call and call.by:
        sigma = replace(sigma, by=_sigma_levels(call, call.by, table))
    curve_columns = [each.column for each in (*fixed.crossed_with(time), sigma.by) if each]
    extent = measure_extent(table, time, numeric, categorical, curve_columns)
    observations = response.observations(table, FAMILIES[formulas.family].positive)
    site = SiteTerm.fitted_to(options.site, table) if options.site else None
    spec = Specification(
        formulas.mean,
        formulas.sigma,
        response,
        fixed,
        random,
        parsed.subject,
        SigmaTerm(),
        extent,
        formulas.family,
        {n: ShapeTerm(formulas.shapes.get(n, "1"), coded(each)) for n, each in shapes.items()},
        CorrelationTerm.fitted_to(str(formulas.correlation), serial, table) if serial else None,
        _spread(observations.y, observations.censored == 0),
        site.with_curves(time, table) if site and options.site_curves else site,
        survey,
        tuple(
            GroupTerm(column, coded(products), is_nested(table[parsed.subject], table[column]))
            for products, column in parsed.groups
        ),
        contaminated=contaminated,
    )
    if parsed.subject:
        # A random effect of a column says that it changes within subjects.
        own = {f.column if isinstance(f, Category) else f.x.column for f in random.factors}
        levels = [n for n in (*categorical, *numeric, options.site) if n and n not in own]
        check_ids(table, response.column, time, parsed.subject, levels)
    return Draft(spec, table, call, sigma, exclusion)


def _shape_products(formulas: Formulas, contaminated: bool) -> dict[str, Products]:
    """Read the curves that the family has, and refuse any other."""
    check_choice("family", formulas.family, FAMILIES)
    curves = family_of(formulas.family, contaminated).shapes
    read = {
        name: parse_shape(name, formulas.shapes.get(name, "1"), shape.even)
        for name, shape in (CURVES | dict(curves)).items()
    }
    for name in read:
        if name not in curves and read[name] != ((),):
            others = [each.name for each in FAMILIES.values() if name in each.shapes]
            raise InputError(
                f"A contaminated model has no {name} curve. Leave {name}= out."
                if contaminated
                else f"family={formulas.family!r} has no {name} curve. Leave {name}= out, or use "
                f"family={' or '.join(map(repr, others))}."
            )
    return {name: read[name] for name in curves}


def _check_conditional(
    given: Mapping[str, Any], serial: CorrelationCall | None, groups: list[str]
) -> None:
    named = [*given, *(each for each in ("lasting", "staged") if getattr(serial, each, False))]
    for name in [*(f"{each}=" for each in named), *(f"a further term of {g!r}" for g in groups)]:
        raise InputError(
            f"A σ of conditional_mean does not take {name}, since a subject's visits are then not "
            "jointly normal. Make σ a function of marginal_mean or of a column."
        )


def _check_effects(random: Terms, index: Index, coarse: bool) -> None:
    most = MAX_INTEGRATED_EFFECTS if index == "conditional" or coarse else MAX_EFFECTS
    if random.width > most:
        way_out = " With σ of marginal_mean or of a column, it is higher." * (most < MAX_EFFECTS)
        way_out = " That is with censored=, bounds= or step=." if coarse else way_out
        raise InputError(
            f"The formula has {random.width} random effects, {listing(random.names)}; "
            f"the limit is {most}.{way_out}"
        )


def _spread(y: Floats, uncensored: Bools) -> float:
    """Return about the SD of y, in a way that neither a wild value nor censoring changes much."""
    widths = [np.ptp(np.quantile(each, [0.1, 0.9])) for each in (y, y[uncensored]) if len(each)]
    return float(max(widths) / 2.5 or np.std(y) or 1.0)


def _sigma_levels(call: SplineCall, column: str, table: pd.DataFrame) -> Category:
    by = category(column, table)
    if len(by.levels) * (call.df + 1) > (most := column_limit(len(by.levels))):
        raise InputError(
            f"Column {column!r} has {len(by.levels):,} levels, which gives σ more than "
            f"{most:,} coefficients. by= is for groups, not for measurements."
        )
    counts = np.bincount(by.codes(table))
    if counts.min() <= (3 if call.learnt else call.df + 1):
        raise InputError(
            f"{column} {by.levels[counts.argmin()]} has {counts.min()} rows, too few for a σ curve "
            "of its own. Lower df, merge levels or leave by= out of sigma."
        )
    return by
