"""The tables of a result, as users call them. `Tables` does the work."""

from typing import Any

import pandas as pd

from bayes_srgca.core.parameters import Draws
from bayes_srgca.lms.matching import quantile_scores
from bayes_srgca.lms.table import LmsTable, published_of
from bayes_srgca.results.lms_export import lms_table
from bayes_srgca.results.peaks import peak_table
from bayes_srgca.results.probs import Probs
from bayes_srgca.results.sites import site_table
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.trajectory import trajectory_table


class Tabulation:
    """The methods of `Fit` that return its content and its tables."""

    _tables: Tables

    @property
    def draws(self) -> Draws:
        """Arrays ``beta``, ``theta`` and ``random_cov``, with the draws along the first axis."""
        return self._tables.state.draws

    @property
    def data(self) -> pd.DataFrame | None:
        """The used columns of the fitted rows; None if the fit was saved without them."""
        data = self._tables.state.data
        return None if data is None else data.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What building and fitting the model warned of."""
        state = self._tables.state
        return state.data_warnings + state.warnings

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per parameter: β, θ, then the random effects' SDs and correlations.

        Parameters
        ----------
        level : float
            The probability of the equal-tailed interval, here and in every other table.
        """
        return self._tables.summary(level)

    def mean(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the population curve x·β, in the response's units.

        For a log or square-root response this is the curve transformed back: the middle of the
        population, which lies below the arithmetic mean.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data.
        level : float
        """
        return self._tables.mean(new, level)

    def velocity(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the slope of `mean` in time: response units per unit of time.

        At a knot where the slope jumps, it is the slope after the knot.
        """
        return self._tables.velocity(new, level)

    def sigma(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the error SD, on the model's scale: of log(y) for a log response.

        Parameters
        ----------
        at : float or sequence of float, optional
            Values of σ's index; by default a grid over its boundary. If σ has ``by=``, the table
            has a row for each value and level. A σ of several terms takes times, or rows with the
            model's predictors.
        level : float
        """
        return self._tables.sigma(at, level)

    def quantiles(self, new: Any = None, probs: Probs = "who", level: float = 0.95) -> pd.DataFrame:
        """Return reference quantiles: the values below which shares of new subjects fall.

        ``estimate`` is the quantile curve (for a posterior, its median over the draws).
        ``lower`` and ``upper`` are the band that shows how well that curve is known; they are
        not a range for subjects.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data, with each
            covariate at its typical value for the age. Without a column of sites, the curves are
            those of the typical site.
        probs : str or sequence of float
            Probabilities, or ``"who"``, ``"cdc"`` or ``"uk90"``.
        level : float

        Returns
        -------
        DataFrame
            A row per input row and ``prob``, in the response's units. If fitted rows were
            censored, ``censored`` is ``left`` or ``right`` where the estimate lies beyond their
            limit, and so rests on the family alone.
        """
        return self._tables.quantiles(new, probs, level)

    def predictive(self, new: Any = None, probs: Probs = "who") -> pd.DataFrame:
        """Return quantiles for a new subject, with the parameters' uncertainty averaged in.

        Two of them bound a predictive interval. They hold the uncertainty already, so ``se``,
        ``lower`` and ``upper`` are empty. The arguments are those of `quantiles`.
        """
        return self._tables.predictive(new, probs)

    def lms_table(self, new: Any = None) -> pd.DataFrame:
        """Return the reference as an LMS table, which other software and `read_lms` take.

        It is exact for ``family="lms"`` and for normal and log-normal margins. Otherwise it is the
        closest curve with the same median, and a warning comes if it misses by over 0.1 in z.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data that is
            fine enough to interpolate along straight lines.

        Returns
        -------
        DataFrame
            `new` with ``L``, ``M``, ``S``, and ``z_error``: the row's largest difference from
            `zscores` between the 0.4th and 99.6th centiles. A posterior's z-scores are medians over
            its draws, so its ``z_error`` is never quite zero.
        """
        return lms_table(self._tables.state, new)

    def against(
        self, reference: LmsTable, new: Any = None, probs: Probs = "who", level: float = 0.95
    ) -> pd.DataFrame:
        """Return `quantiles`, with their bands, as z-scores of a published reference.

        Where the two agree, the median is 0 and the 97th centile 1.88. The reference needs the
        fit's names, unit and codes: see `LmsTable.adapt`. By default, the rows are those of the
        fit's grid that lie within the reference.
        """
        return quantile_scores(self._tables, published_of(reference), new, probs, level)

    def zscores(
        self, new: Any = None, history: Any = None, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Score measurements against the reference, or against their subjects' earlier visits.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the predictors and the response. By default, the fitted rows.
        history : DataFrame or dict, optional
            Visits of the same subjects. Each new row is then scored given its subject's visits
            at earlier times, which is how faltering growth shows. Pass one table as both to
            score every visit given those before it.
        level : float
        progress : bool

        Returns
        -------
        DataFrame
            `new` with ``z``, ``z_se``, ``z_lower``, ``z_upper``, and ``centile`` (0 to 100),
            ``centile_lower`` and ``centile_upper``. For a posterior, ``z`` is the median. With
            ``step``, a value's centile is the middle of its probability, also on a bound. Any
            other censored row has the score of its limit. ``censored`` says on which side of the
            limit or bound a row's truth lies.
        """
        return self._tables.zscores(new, history, level, progress)

    def norm_table(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return `zscores` for every value of a score with a ``step``, at each age.

        By default the ages are those seen, if they are few, and otherwise round ones.
        """
        return self._tables.norm_table(new, level)

    def log_density(self, new: Any = None) -> pd.Series:
        """Return each row's log density in the response's units, as a new subject's.

        For a censored or rounded row it is the log probability. A posterior gives the log of the
        mean over its draws. On rows that were not fitted, the mean ranks models. If wild values
        were left out, a broad density has their share. `new` is as for `zscores`.
        """
        return self._tables.log_density(new)

    def site_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per site: its ``rows``, its ``shift`` and ``scale``, and their intervals.

        A site's z-scores against the typical site have the mean ``shift`` and the SD ``scale``.
        ``added`` marks the sites from `with_sites`.
        """
        return site_table(self._tables.state, level)

    def forecast(
        self, history: Any, new: Any, probs: Probs = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> pd.DataFrame:
        """Return quantiles of subjects' later measurements, given their visits so far.

        The parameters are not updated by `history`; only the subject's effects are. With a
        learnt chart and a correlation, a posterior's estimates count their uncertainty, as those of
        `predictive` do.

        Parameters
        ----------
        history : DataFrame, dict or None
            Visits with the predictors and the response; None for the fitted rows.
        new : DataFrame or dict
            The rows to forecast. Without a subject column they are repeated for each subject in
            `history`. A predictor that is constant in a subject's history may be left out.
        probs : str or sequence of float
        level : float

        Returns
        -------
        DataFrame
            As from `quantiles`: the 0.05 and 0.95 rows bound a 90% forecast interval.
        """
        return self._tables.forecast(history, new, probs, level)

    def trajectory(self, history: Any, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return subjects' own smooth curves, given all of their visits.

        The curve has no error of measurement. Its band holds the uncertainty of both the subject
        and the parameters. The arguments are those of `forecast`; by default `new` is a grid of
        times.

        Returns
        -------
        DataFrame
            `new` with ``estimate``, ``se``, ``lower`` and ``upper``, and with ``velocity``,
            ``velocity_se``, ``velocity_lower`` and ``velocity_upper``. With ``car1``, whose paths
            have no slope, the velocity is taken over the median time between visits.
        """
        return trajectory_table(self._tables.state, history, new, level)

    def peak_velocity(
        self, history: Any = None, between: tuple[float, float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the time at which each subject's `trajectory` is steepest, and its velocity there.

        Parameters
        ----------
        history : DataFrame or dict, optional
            Visits of one or more subjects. Without it, the peak of each group's median curve.
        between : (float, float), optional
            The times to search; by default all. For puberty, leave infancy out.
        level : float

        Returns
        -------
        DataFrame
            A row per subject: its id, the time under the name of its column and ``velocity``, each
            with ``_lower`` and ``_upper``. ``at_edge`` marks a peak at an end of `between`.
            ``bracketed`` is False unless there are visits on both sides of the time's interval; the
            peak is then partly a forecast.
        """
        return peak_table(self._tables.state, history, between, level)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per fitted subject and ``effect``, on the model's scale."""
        return self._tables.random_effects(level)

    def residuals(self) -> pd.DataFrame:
        """Return the fitted rows with their residuals, on the model's scale.

        The added columns are ``marginal`` (x·β), ``fitted`` (x·β + z·b), ``residual``, ``sigma``
        and ``standardized`` (the residual over σ).
        """
        return self._tables.residuals()

    def simulate(self, new: Any = None, seed: int | None = None, n: int = 1) -> pd.DataFrame:
        """Simulate the response for new subjects.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the predictors; by default the fitted rows. Rows of one subject share its
            simulated effects. Without a subject column, each row is another subject.
        seed : int, optional
        n : int
            The number of data sets, each from one draw of the parameters. With more than one,
            the column ``replicate`` numbers them.

        Returns
        -------
        DataFrame
            `new`, with simulated values in the response's column. They keep ``bounds`` and
            ``step``, and are not censored.
        """
        return self._tables.simulate(new, seed, n)
