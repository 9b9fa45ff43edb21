"""A specification together with the rows that it is fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.checks.support import thin_data
from bayes_srgca.checks.ties import coarse_response, repeated_rows
from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.survey import survey_record
from bayes_srgca.design.exclusion import Exclusion, wild_values
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.engines.irls.rounds import irls_applies
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml.sandwich import level_design_effect
from bayes_srgca.engines.ml.start import fit_pilot
from bayes_srgca.errors import DataWarning, FitWarning, warn
from bayes_srgca.results.parts import part_problems
from bayes_srgca.results.signs import sign_problems, sign_record
from bayes_srgca.results.state import State

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Problem:
    """What either engine starts from.

    Attributes
    ----------
    spec : Specification
    data : DataFrame
        The used columns of the complete rows.
    warnings : tuple of str
        What building the model warned of.
    exclusion : Exclusion or None
        What was left out of `data` as wild; None if the model keeps every row.
    screened : bool
        Whether `warnings` already has those of `screen`, as it does for a refit.
    """

    spec: Specification
    data: pd.DataFrame
    warnings: tuple[str, ...] = ()
    exclusion: Exclusion | None = None
    screened: bool = False

    @classmethod
    def of(cls, state: State) -> "Problem":
        """Return the problem that a result solved."""
        site = state.spec.site and replace(state.spec.site, added=())
        return cls(
            replace(state.spec, site=site),
            state.fitted_data,
            state.data_warnings,
            state.exclusion,
            state.kind != "prior",
        )

    @cached_property
    def rows(self) -> Rows:
        """The rows as arrays, grouped by subject."""
        return self.spec.rows(self.data, response=True, grouped=True, sampled=True)

    @property
    def design(self) -> Design:
        """The arrays that the engines take."""
        return self.rows.design

    @property
    def extended(self) -> bool:
        """Whether the model goes beyond the paper's, and so beyond IRLS."""
        return not irls_applies(self.design) or any(t.turns for t in self.spec.terms.values())

    @property
    def labels(self) -> Labels:
        """Names for the axes of `design`."""
        return self.spec.labels(self.rows.subjects)

    @property
    def sizes(self) -> dict[str, Any]:
        """Counts of rows, subjects, sites' rows, censored rows and a survey's units, as JSON."""
        observations = self.design.observations
        sizes: dict[str, Any] = {"rows": len(observations.y), "subjects": len(self.rows.subjects)}
        if self.exclusion:
            sizes["excluded"] = self.exclusion.count
        if observations.survey:
            sizes["design"] = survey_record(observations.survey, self.design.first)
        if site := self.spec.site:
            counts = np.bincount(site.codes(self.data), minlength=len(site.levels))
            sizes["site_rows"] = counts.tolist()
        if observations.coarse:
            sizes["censored"] = [int((observations.censored == side).sum()) for side in (-1, 1)]
        return sizes

    @cached_property
    def pilot(self) -> PointFit:
        """The fit with independent normal errors and a constant σ."""
        return fit_pilot(self.design)

    def screen(self) -> "Problem":
        """Warn of likely data-entry errors, and return the problem with those warnings added.

        `state` does this if no one has. A fit that calls it first warns before the wait.
        """
        if self.screened:
            return self
        for message in self._data_warnings:
            warn(message, DataWarning)
        screened = replace(self, warnings=self.warnings + self._data_warnings, screened=True)
        vars(screened).update(vars(self) | vars(screened))  # keeps the cached arrays
        return screened

    @cached_property
    def _data_warnings(self) -> tuple[str, ...]:
        spec, data = self.spec, self.data
        # Coarse rounding leaves no way to tell duplicates.
        ties = coarse_response(spec, data) or repeated_rows(spec, data)
        wild = [] if self.exclusion else wild_values(data, spec.roles)
        return (*(wild or thin_data(spec, data)), *ties)

    def subject_logliks(self, draws: Draws) -> tuple[Floats, Bools]:
        """Return log-likelihoods (draws, subjects) in the response's units, and their accuracy.

        They are NaN where a square-root response is zero, as the density has no value there.
        """
        values, accurate = subject_logliks(self.design, draws)
        return values + np.add.reduceat(
            self.design.observations.log_jacobian, self.design.starts[:-1]
        ), accurate

    def loglik(self, draw: Draws) -> tuple[float, list[str]]:
        """Return the log-likelihood of one draw, and the reasons to doubt it."""
        values, accurate = self.subject_logliks(draw)
        warnings = []
        if not accurate.all():
            warnings.append(
                f"The integral over the random effects missed its accuracy for {(~accurate).sum()} "
                "subjects, so the log-likelihood, AIC and BIC are approximate."
                + " σ may be close to zero somewhere: give it a lower df."
                * (self.design.index == "conditional")
            )
        if self.design.family.positive and (self.design.x @ draw.beta[0] <= 0).any():
            warnings.append(
                f"family={self.spec.family!r} needs a median above zero, and these parameters give "
                "none in some rows, so the log-likelihood is empty."
            )
        elif np.isnan(values).any():
            warnings.append(
                f"{self.spec.response.label} is zero in some rows, where a square root's density "
                "has no value, so the log-likelihood, AIC and BIC are empty."
            )
        weight = self.design.observations.weight
        return float(
            np.sum(values if weight is None else values * weight[self.design.first])
        ), warnings

    def state(
        self,
        kind: str,
        draws: Draws,
        point: Draws | None,
        info: dict[str, Any],
        warnings: list[str],
        trace: "xr.DataTree | None" = None,
    ) -> State:
        """Gather a result, and issue its `warnings` and those that every way of fitting shares."""
        data_warnings = (self if kind == "prior" else self.screen()).warnings
        centre = point or draws.mean()
        if kind in ("estimate", "posterior"):
            fitted = self.spec, self.rows, centre
            warnings = warnings + sign_problems(*fitted) + part_problems(*fitted)
        for message in warnings:
            warn(message, FitWarning)
        info = info | self.sizes | {"version": version("bayes_srgca")}
        if kind != "prior" and (survey := self.design.observations.survey) and survey.clustered:
            info["design_effect"] = level_design_effect(self.design, centre)
        if kind != "prior":
            info |= sign_record(self.data[self.spec.response.column].to_numpy())
        parts = info, tuple(warnings), data_warnings, trace, self.exclusion
        return State(kind, self.spec, draws, point, self.data, *parts)
