"""The checks of a result."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca.checks.calibration import calibration
from bayes_srgca.checks.verdicts import check
from bayes_srgca.results.probs import Probs
from bayes_srgca.results.tables import Tables


class Inspection:
    """The methods of `Fit` that check it."""

    _tables: Tables

    @one_blas_thread
    def check(
        self, seed: int | None = 0, *, groups: int | Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Compare the fit with its data, and say in plain words what is wrong.

        The data are ranked among data sets simulated from the fit, subject by subject. A check
        fails if a departure is both significant and large enough to matter. A censored or rounded
        row gets a randomised score, and a survey's weights and clusters are allowed for.

        Parameters
        ----------
        seed : int or None
            For the simulations. It is fixed, so that the verdicts do not change between calls.
        groups : int or sequence of float, optional
            The age groups of the Q statistics, as in `calibration`. By default ten, or more if
            the curves have many degrees of freedom.

        Returns
        -------
        DataFrame
            ``passed``, ``p_value`` and ``verdict`` for the checks ``mean``, ``sigma``,
            ``skewness``, ``tails``, ``centiles`` and ``outliers``; with repeated visits, also for
            ``spread`` and ``correlation``; with sites, for ``sites``; with a median that is
            held to a shape, for ``shape``. Its attribute
            ``failed_ages`` has a row for each stretch of time that fails, with the chart's groups,
            ``start``, ``end`` and ``verdict``. Its attribute ``q_statistics``, which prints below
            it, has Royston and Wright's normal deviates for each age group, and their ``Q``,
            ``df`` and ``p_value``.
        """
        return check(self._tables.state, seed, groups)

    @one_blas_thread
    def calibration(
        self,
        new: Any = None,
        probs: Probs = "who",
        level: float = 0.95,
        *,
        groups: int | Sequence[float] | None = None,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Return the share of measurements below each reference quantile, by age group.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the predictors and the response, to try the reference on other subjects.
            By default, the fitted rows. For a survey's fit, they have all the columns of its
            design, or none if they are a simple random sample.
        probs : str or sequence of float
        level : float
            The probability of the expected range.
        groups : int or sequence of float, optional
            The number of age groups, or the times at which a new one starts. By default there
            are up to six, of equal size.
        seed : int or None

        Returns
        -------
        DataFrame
            A row per ``group`` and ``prob``, with the number of ``rows``, the ``share`` below the
            quantile (weighted, in a survey), the range of that share among simulated data sets
            (``expected_lower``, ``expected_upper``), and whether it lies ``outside``.
        """
        return calibration(self._tables.state, new, probs, groups, level, seed)
