"""The model object: from formulas and a table to either engine."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca.design.build import Formulas, draft
from bayes_srgca.design.exclusion import OUTLIERS, excluded_rows
from bayes_srgca.design.flagged import with_numeric_flags
from bayes_srgca.design.identify import check_identified, check_sigma_terms, check_spread
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.errors import (
    DataWarning,
    FitWarning,
    InputError,
    check_choice,
    check_count,
    check_seed,
    recording,
    warn,
)
from bayes_srgca.fits import posterior
from bayes_srgca.fits.assumptions import mean_against_shape
from bayes_srgca.fits.display import model_facts
from bayes_srgca.fits.estimate import Estimate, estimate
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.fits.problem import Problem
from bayes_srgca.results.display import Display, Displayed
from bayes_srgca.results.parameters import read_parameters

if TYPE_CHECKING:
    import pymc as pm


class GrowthModel(Displayed):
    """A mean curve with a shape, random effects, and an error SD with a shape.

    Building a model checks the input and fixes knots, boundaries and levels. It samples
    nothing and does not change `data`.

    Parameters
    ----------
    formula : str
        In lme4's syntax, such as ``"weight ~ s(age, 'increasing concave') + (1 | id)"``. Further
        random terms may be nested or crossed.
    data : DataFrame or dict
        A pandas or Polars frame with a row per measurement. Rows that lack a used column are
        dropped, with a warning.
    sigma : str
        ``"1"`` for a constant error SD, or one ``s(...)`` of a column, of ``marginal_mean`` or
        of ``conditional_mean``. A sum of terms of columns is a model for log σ.
    priors : Priors, optional
        By default they follow the data's scale.
    time : str, optional
        The column along which charts, velocities and histories run. By default, the first
        column under ``s()``, or the time of `correlation`.
    family : {"normal", "lms", "flexible"}
        ``"lms"`` is Cole's Box-Cox method, for a positive response. ``"flexible"`` has skew and
        tails, for any response. In both, the formula's curve is the median.
    skew, tails : str
        The terms of the family's curves, such as ``"s(age, 'free', df='auto')"``. For ``"lms"``,
        `skew` is L.
    correlation : str, optional
        A process for a subject's errors: ``"car1(age | id)"`` or ``"matern(age | id)"``. Inside
        the brackets, ``nugget=True`` adds an error of measurement, and ``clock=True`` lets the
        range and the nugget change with time. ``lasting=True`` adds a part that never fades.
    censored : str, optional
        A column that says whether the true value is below, at or above the recorded one: −1, 0 and
        1, or ``left``, ``none`` and ``right``, or ``<``, empty and ``>``. Cells such as ``<0.15``
        in the response need no such column.
    censoring : {"left", "right"}, optional
        For flags of 0 and 1, or False and True: whether 1 is below or above a limit. With `step`,
        a left flag on 5 is "5 or less" and a right one "more than 5", as in R's ``Surv``. Give
        ``"<"`` or ``">="`` for the other readings; ``">"`` also makes −1 "less than 5".
    limit : float or str, optional
        The limit of the flagged rows, or its column. It replaces whatever their cells hold. With
        flags on both sides it is the lower limit, unless `censoring` names the right.
    bounds : (float or None, float or None), optional
        The least and the greatest possible value. A row on a bound is censored there, and no
        centile passes one. With both, the response may be ``logit(y)``.
    step : float, optional
        The unit to which values are rounded, such as 1 for a test score.
    weights, cluster, strata : str, optional
        The columns of a survey's sampling weights, primary sampling units and strata. Any of them
        makes the bands design-based.
    site : str, optional
        The column of centres, scanners or farms. Each shifts and scales the z-score.
    site_curves : bool
        Whether each site's shift is a smooth curve along `time`.
    outliers : {"keep", "exclude"}
        What becomes of wild rows, such as a code for a missing value or a value in another unit,
        in the fit and in later histories and controls. Either way, a warning names them.
    contaminated : bool
        Whether the rows include the ill, or others from outside the reference population. They get
        a low and a high part of their own, and centiles and z-scores are the main part's. That part
        is Box-Cox normal, and its `skew` is L·S.
    """

    @one_blas_thread
    def __init__(
        self,
        formula: str,
        data: Any,
        sigma: str = "1",
        priors: Priors | None = None,
        *,
        time: str | None = None,
        family: str = "normal",
        skew: str = "1",
        tails: str = "1",
        correlation: str | None = None,
        censored: str | None = None,
        censoring: str | None = None,
        limit: float | str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        step: float | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        site: str | None = None,
        site_curves: bool = False,
        outliers: str = "keep",
        contaminated: bool = False,
    ) -> None:
        check_choice("outliers", outliers, OUTLIERS)
        if not isinstance(priors, Priors | None):
            raise InputError(f"priors must be sg.Priors(...), not {type(priors).__name__}.")
        self._priors = priors or Priors()
        with recording() as messages:
            shapes = {"skew": skew, "tails": tails}
            given = censored, bounds, step, weights, cluster, strata, site, censoring, limit
            options = StudyOptions(*given, contaminated, site_curves or None)
            formulas = Formulas(formula, sigma, family, shapes, correlation)
            drafted = draft(formulas, data, time, options, outliers == "exclude")
            constant = Problem(drafted.spec, drafted.data)
            check_identified(constant.spec, constant.rows)
            design, pilot = constant.design, constant.pilot
            marginal = design.x @ pilot.beta
            random_part = design.random_part(pilot.effects)
            check_spread(constant.spec, design.y, marginal, pilot.theta[0])
            for message in mean_against_shape(constant):
                warn(message, DataWarning)
            spec = drafted.finish(marginal, marginal + random_part, float(pilot.theta[0]))
        table = with_numeric_flags(drafted.data, spec.response)
        self._problem = Problem(spec, table, tuple(messages), drafted.exclusion)
        if spec.sigma.terms.width:
            check_sigma_terms(spec, self._problem.rows)

    @property
    def formula(self) -> str:
        """The formula of the mean and the random effects."""
        return self._problem.spec.formula

    @property
    def sigma(self) -> str:
        """The formula of the error SD."""
        return self._problem.spec.sigma_formula

    @property
    def family(self) -> str:
        """``"normal"``, ``"lms"`` or ``"flexible"``."""
        return self._problem.spec.family

    @property
    def skew(self) -> str:
        """The formula of the skew; of L for ``"lms"``."""
        return self._problem.spec.arguments["skew"]

    @property
    def tails(self) -> str:
        """The formula of the tails."""
        return self._problem.spec.arguments["tails"]

    @property
    def correlation(self) -> str | None:
        """The process that correlates a subject's errors, if there is one."""
        return self._problem.spec.arguments["correlation"]

    @property
    def priors(self) -> Priors:
        """The prior scales that were set."""
        return self._priors

    @property
    def data(self) -> pd.DataFrame:
        """The used columns of the rows that are fitted."""
        return self._problem.data.copy()

    @property
    def excluded(self) -> pd.DataFrame:
        """The used columns of the rows that were left out as wild, with the ``reason``."""
        return excluded_rows(self._problem.exclusion, self._problem.data)

    def to_pymc(self) -> "pm.Model":
        """Return the PyMC model, with named dims, to inspect, extend or sample by hand.

        Its dimension ``row`` has the order and the labels of `data`.
        """
        return posterior.pymc_model(self._problem, self._priors)[0]

    def from_pymc(self, idata: Any) -> Posterior:
        """Turn your own run of `to_pymc` into a posterior, with its tables, checks and plots.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What ``pm.sample`` returned. Variables that you added take no part in the results.
        """
        return posterior.from_pymc(self._problem, self._priors, idata)

    def sample(
        self,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        *,
        sampler: str = "builtin",
        target_accept: float | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> Posterior:
        """Sample the posterior with NUTS, and warn if the chains cannot be trusted.

        Parameters
        ----------
        draws, tune, chains : int
            Each chain makes `tune` warm-up draws, which are dropped, and then `draws`. By default
            `tune` is 250, or 1000 with another sampler.
        seed : int, optional
            The same seed gives the same draws.
        sampler : {"builtin", "nutpie", "pymc"}
            The default is a NUTS whose steps adapt along each orbit, and whose chains run on until
            they agree. The others run on the same density.
        target_accept : float, optional
            Higher values, up to 1, take smaller steps.
        cores : int, optional
            How many chains run at once.
        progress : bool
        """
        given = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        settings = {name: _plain(value) for name, value in given.items()}
        settings |= {"seed": check_seed(seed), "sampler": sampler}
        return posterior.sample(self._problem, self._priors, settings, cores, progress)

    def approximate(self, draws: int = 1000, seed: int | None = None) -> Posterior:
        """Draw from the posterior of `sample` in a fraction of its time, with rougher checks.

        It runs two short chains, and warns if they do not agree. A table of 20,000 rows or more
        gets the normal approximation at the mode of ``fit("ml")``, if the likelihood agrees.
        """
        draws = check_count("draws", draws, 10, 1_000_000)
        return posterior.approximate(self._problem, self._priors, draws, check_seed(seed))

    def sample_prior(self, draws: int = 1000, seed: int | None = None) -> Posterior:
        """Draw from the priors alone, to see which charts they allow."""
        return posterior.sample_prior(self._problem, self._priors, _plain(draws), check_seed(seed))

    def fit(self, method: str | None = None) -> Estimate:
        """Return a point estimate.

        Parameters
        ----------
        method : {"irls", "ml"}, optional
            The iteratively reweighted least squares of Jiao, Song, Xue and Yan (2024), or the
            maximum of the exact likelihood, less the penalties of ``df='auto'``. By default IRLS
            for the paper's model, and ML for any other.
        """
        return estimate(self._problem, method)

    def loglik(
        self,
        beta: Any,
        theta: Any,
        random_cov: Any = None,
        *,
        skew: Any = None,
        tails: Any = None,
        range: Any = None,
        nugget: Any = None,
        lasting: Any = None,
        steps: Any = None,
        site_shift: Any = None,
        site_scale: Any = None,
        parts: Any = None,
    ) -> float:
        """Return the log-likelihood, with the random effects integrated out.

        It is a density of the response in its own units, so it compares across transforms. An
        interval counts by its probability. With sites it is given their effects, and in a survey it
        is weighted, with weights that sum to the effective sample size.

        Parameters
        ----------
        beta, theta : array, dict or Series
            In the order of ``summary()``, or labelled with its names.
        random_cov : (effects, effects) array, optional
            The covariance of the random effects, the subject's first; for one, its variance.
        skew, tails, range, nugget, lasting, steps, site_shift, site_scale : optional
            Those that the model has, as ``summary()`` shows them. Without `steps`, the steps
            between visits are normal.
        parts : optional
            With ``contaminated=True``, the parameters of the other parts, likewise.
        """
        others = {"skew": skew, "tails": tails, "range": range, "nugget": nugget}
        others |= {"lasting": lasting, "steps": steps}
        others |= {"site_shift": site_shift, "site_scale": site_scale, "parts": parts}
        draw = read_parameters(self._problem.spec, beta, theta, random_cov, others)
        value, doubts = self._problem.loglik(draw)
        for message in doubts:
            warn(message, FitWarning)
        return value

    def _display(self) -> Display:
        problem = self._problem
        facts = model_facts(problem.spec, problem.sizes)
        return Display("GrowthModel", facts, problem.warnings)


def problem_of(model: GrowthModel) -> Problem:
    """Return a model's specification and rows, for the package's own use."""
    return model._problem


def _plain(value: Any) -> Any:
    """Turn a NumPy number into Python's, which a saved fit can hold as JSON."""
    return value.item() if isinstance(value, np.generic) else value
