"""The record that rebuilds a model's arrays for any rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Ints
from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.curves import Curve, Predictor, WeakPrior
from bayes_srgca.core.families import CURVES, Family, family_of
from bayes_srgca.core.groups import OWN
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.processes import PROCESSES
from bayes_srgca.design.columns import (
    Level,
    column_names,
    has_column,
    label,
    read_categories,
    read_columns,
)
from bayes_srgca.design.correlation import CorrelationTerm
from bayes_srgca.design.exclusion import roles_of
from bayes_srgca.design.extent import Extent
from bayes_srgca.design.groups import GroupTerm, cluster_order
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.design.response import Response
from bayes_srgca.design.sigma import SigmaTerm
from bayes_srgca.design.sites import SiteTerm
from bayes_srgca.design.survey import SurveyTerm
from bayes_srgca.design.terms import Category, Factor, Terms, evaluate
from bayes_srgca.wild.search import Columns


class ShapeTerm(NamedTuple):
    """The formula of one of the family's curves, and its terms."""

    formula: str
    terms: Terms


class Rows(NamedTuple):
    """The complete rows of a table, as arrays.

    Attributes
    ----------
    design : Design
    positions : (rows,) array
        Where each of the design's rows stands in the table.
    subjects : list
        The design's subjects, where rows were grouped by subject.
    table : DataFrame
        The used columns, in the design's order.
    """

    design: Design
    positions: Ints
    subjects: list[Level]
    table: pd.DataFrame


@dataclass(frozen=True)
class Specification:
    """A model with its knots, boundaries and levels fixed. It holds no row of data."""

    formula: str
    sigma_formula: str
    response: Response
    fixed: Terms
    random: Terms
    subject: str | None
    sigma: SigmaTerm
    extent: Extent
    family: str = "normal"
    shapes: Mapping[str, ShapeTerm] = field(default_factory=dict)
    correlation: CorrelationTerm | None = None
    unit: float = 1.0  # as in `Design`
    site: SiteTerm | None = None
    survey: SurveyTerm | None = None
    groups: tuple[GroupTerm, ...] = ()
    contaminated: bool = False

    @property
    def distribution(self) -> Family:
        """The `family`, or the mixture of which it is the main part."""
        return family_of(self.family, self.contaminated)

    @property
    def random_terms(self) -> list[GroupTerm]:
        """The subject's random effects, if it has any, and then the groups'."""
        own = GroupTerm(str(self.subject), self.random, True)
        return [own] * bool(self.random.width) + list(self.groups)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The names of all random effects; those of a group say whose they are."""
        shared = (f"{name}|{each.column}" for each in self.groups for name in each.terms.names)
        return (*self.random.names, *shared)

    @property
    def effect_terms(self) -> Ints:
        """The place among `random_terms` of each effect."""
        widths = [each.terms.width for each in self.random_terms]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def terms(self) -> dict[str, Predictor]:
        """Each curve's terms, by the name of its block, in the order of the block ``roughness``."""
        found = {"beta": self.fixed.predictor(2, self.unit), "theta": self.sigma.predictor}
        found |= {name: each.terms.predictor(1) for name, each in self.shapes.items()}
        for part in filter(None, [self.site, self.correlation]):
            found |= part.predictors
        return found

    @cached_property
    def other_names(self) -> dict[str, tuple[str, ...]]:
        """The names of the parameters in each block of `Draws.others`."""
        found = {
            block: tuple(f"{block}:{name}" for name in shape.terms.names)
            for block, shape in self.shapes.items()
        }
        found |= self.site.names if self.site else {}
        found |= self.correlation.names if self.correlation else {}
        roughness = tuple(name for block in self.terms for name in self._roughness_names(block))
        return found | ({"roughness": roughness} if roughness else {})

    def _roughness_names(self, block: str) -> Iterator[str]:
        curve, labels = {"beta": "mean", "theta": "sigma"}.get(block, block), list[str]()
        for penalty, name in ((t.penalty, t.label) for t in self.terms[block] if t.penalty):
            labels.append(name + "'" * sum(name in each for each in labels))
            if self.site and block in self.site.names:
                yield f"sd({name}|{self.site.column})"
            else:
                nodes = range(1, penalty.nodes.shape[1] + 1)
                yield from (f"roughness({curve}:{labels[-1]})[{node}]" for node in nodes)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `GrowthModel` that rebuild the model on its own `data`."""
        shapes = {n: self.shapes[n].formula if n in self.shapes else "1" for n in CURVES}
        correlation = self.correlation and self.correlation.text
        return {"family": self.family, **shapes, "correlation": correlation} | self.options.given

    @property
    def options(self) -> StudyOptions:
        """How the rows were recorded and sampled."""
        response, survey = self.response, self.survey or SurveyTerm(None, None, None, {})
        site = self.site.column if self.site else None
        design = survey.weights, survey.cluster, survey.strata, site
        values = response.censored, response.bounds, response.step or None
        switches = self.contaminated, True if self.site and self.site.basis else None
        return StudyOptions(*values, *design, response.censoring, response.limit, *switches)

    @property
    def block_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one draw of each block of `Draws`."""
        effects = len(self.effect_names)
        paper = {"beta": (self.fixed.width,), "theta": (len(self.sigma.names),)}
        others = {block: (len(names),) for block, names in self.other_names.items()}
        added = self.site.added_shape if self.site else {}
        return {**paper, "random_cov": (effects, effects), **others} | added

    @property
    def time(self) -> str | None:
        """The column along which curves are drawn."""
        return self.extent.time

    @property
    def factors(self) -> list[Factor]:
        """The factors of the random effects, and of every curve but σ."""
        terms = [each.terms for each in self.random_terms] + [t for _, t in self.shapes.values()]
        return [factor for each in (self.fixed, *terms) for factor in each.factors]

    @property
    def categories(self) -> list[Category]:
        """The categorical factors of every curve and of the random effects."""
        factors = *self.factors, self.sigma.by, *self.sigma.terms.factors
        return [each for each in factors if isinstance(each, Category)]

    @property
    def predictors(self) -> tuple[list[str], list[str]]:
        """The numeric and the categorical columns that a reference quantile needs."""
        return list(self.extent.ranges), list(dict.fromkeys(c.column for c in self.categories))

    @property
    def roles(self) -> Columns:
        """The columns, as the search for wild rows takes them."""
        site = self.site.column if self.site else None
        return roles_of(
            self.response, self.time, self.predictors, self.subject, site, self.contaminated
        )

    def curve_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the predictors of a frame's complete rows, and their site if it is given."""
        numeric, categorical = self.predictors
        return read_columns(frame, numeric, [*self.site_in(frame), *categorical]).dropna()

    def grid(self, density: int = 1) -> pd.DataFrame:
        """Return the default rows for curves: each group, over its range of time."""
        bases = [each.basis for each in self.fixed.splines if each.x.column == self.time]
        return self.extent.grid([knot for basis in bases for knot in basis.knots.interior], density)

    def rows(
        self,
        frame: pd.DataFrame,
        response: bool = False,
        grouped: bool = False,
        lenient: bool = False,
        *,
        typical: bool = False,
        sampled: bool = False,
    ) -> Rows:
        """Build the arrays for the complete rows of `frame`.

        Unless `response` is set, y is zero. Unless `grouped` is set and the model has subjects,
        each row is a subject of its own, and the order is the frame's. If `lenient`, a response
        that the model cannot give counts as missing, with a warning. If `typical`, a frame with no
        column of sites is of the typical site, and otherwise of an unknown one. If `sampled`, the
        rows get any survey's design, those of weight zero are left out, and subjects share their
        groups' effects.
        """
        numeric, categorical = self.predictors
        subject, term = self.subject if grouped else None, self.correlation
        survey, family = self.survey if sampled else None, self.distribution
        required = [*categorical, *filter(None, [subject]), *numeric]
        weights, units = survey.columns if survey else ([], [])
        groups = [each for each in self.groups if subject]
        # What a subject's visits say of each other depends on the levels that they share.
        required += [each.column for each in groups if response and not each.nested]
        known = [each.column for each in groups if has_column(frame, each.column)]
        required += known if sampled else []
        table = read_columns(
            frame, numeric + weights, [*required, *units, *known, *self.site_in(frame)]
        )
        if response:
            table = table.assign(**self.response.read(frame))
            required.append(self.response.column)
            if lenient:
                possible = self.response.possible(table, self.family, family.positive)
                table[self.response.column] = possible.to_numpy()
        complete = table[list(dict.fromkeys(required + units))].notna().all(axis=1).to_numpy()
        if survey:
            survey.check(table[complete], subject)
            complete = complete & (table[weights] > 0).all(axis=1).to_numpy()
        positions = np.flatnonzero(complete)
        starts, subjects = np.arange(len(positions) + 1), []
        codes = np.full((len(table), len(self.groups)), OWN)
        for at, each in enumerate(groups):
            codes[:, at] = each.codes(table, str(subject), linked=sampled)
        if subject:
            ids = read_categories(table[subject].iloc[positions])
            if groups and sampled:
                order = cluster_order(codes[positions], ids.codes.astype(np.int64))
                ids = ids.reorder_categories(ids.categories[order])
            keys = [evaluate(term.call.x, table.iloc[positions])] if term else []
            positions = positions[np.lexsort([*keys, ids.codes])]
            starts = np.append(0, np.bincount(ids.codes, minlength=len(ids.categories)).cumsum())
            subjects = ids.categories.tolist()
        table = table.iloc[positions]
        observations = Observations(np.zeros(len(table)))
        if response:
            observations = self.response.observations(table, family.positive)
        if survey and len(table):
            observations = replace(observations, survey=survey.survey(table, starts))
        (column, level), outside = self.sigma.at(table), np.full(len(table), -1)
        if self.site and not (typical and self.site.column not in table):
            outside = self.site.outside(self.site.codes(table))
        design = Design(
            observations,
            x=self.fixed.matrix(table),
            z=np.hstack([t.matrix(table) for t in (self.random, *(g.terms for g in self.groups))]),
            starts=starts.astype(np.int64),
            mean=self.terms["beta"],
            column=column,
            index=self.sigma.index,
            sigma=self.sigma.basis,
            sigma_floor=self.sigma.floor,
            level=level,
            family=family,
            process=PROCESSES[term.call.process] if term else None,
            others=self._other_curves(table),
            sigma_penalty=self.terms["theta"][0].penalty,
            unit=self.unit,
            log_sigma=self.sigma.log_curve(table),
            outside_site=outside,
            site_basis=self.site.columns(table) if self.site else np.empty((0, 0)),
            staged=bool(term and term.call.staged),
            groups=codes[positions],
            group_effects=tuple(each.terms.width for each in self.groups),
        )
        return Rows(design, positions, subjects, table)

    def labels(self, subjects: Sequence[Level]) -> Labels:
        """Name the axes of the arrays."""
        ids = tuple(map(label, subjects))
        names = self.fixed.names, self.effect_names
        terms = tuple(self.effect_terms.tolist())
        return Labels(self.response.label, *names, ids, self.other_names, terms)

    def site_in(self, frame: pd.DataFrame) -> list[str]:
        """Return the column of sites in a list, if the model and the frame both have one."""
        return [self.site.column] if self.site and self.site.column in column_names(frame) else []

    def _other_curves(self, table: pd.DataFrame) -> dict[str, Curve]:
        curves = {}
        for name, (_, terms) in self.shapes.items():
            columns, shape = terms.sparse(table), self.distribution.shapes[name]
            # The prior is on the curve's mean square, so no coding or unit changes it.
            centre = shape.centre * (np.array(terms.names) == "Intercept")
            weak_prior = WeakPrior(centre, columns.mean_squares() / shape.scale**2)
            curves[name] = Curve(columns, self.terms[name], "identity", weak_prior)
        if self.site:
            curves |= self.site.curves(table)
        if term := self.correlation:
            curves |= term.curves(evaluate(term.call.x, table))
        return curves
