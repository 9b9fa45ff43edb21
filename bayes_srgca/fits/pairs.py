"""Two results side by side, as a table and as a figure."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_srgca.checks.comparison import comparison_table
from bayes_srgca.errors import InputError
from bayes_srgca.fits.base import Fit
from bayes_srgca.results.probs import Probs
from bayes_srgca.results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(
    first: Fit, second: Fit, new: Any = None, probs: Probs = "who", level: float = 0.95
) -> pd.DataFrame:
    """Set two fits side by side, and warn where their mean or quantile curves disagree.

    Parameters
    ----------
    first, second : Posterior, Bootstrap or Estimate
        Fits to the same data, at least one of them with bands. Of different models, only what
        they share is compared.
    new : DataFrame or dict, optional
        The rows at which curves are compared. By default, a grid over each group's data.
    probs : str or sequence of float
    level : float

    Returns
    -------
    DataFrame
        A row per ``quantity`` (parameter, mean, sigma or quantile) and place, which ``where``
        names. Then come the predictors, ``prob``, each fit's ``estimate``, ``se``, ``lower`` and
        ``upper`` (ending in ``_first`` and ``_second``), and:

        - ``difference``: first less second;
        - ``difference_ses``: that, over the larger of the two SEs;
        - ``width_ratio``: the first's interval over the second's;
        - ``disagree``: whether a mean or quantile curve differs by over 2 SEs, and by over 0.1
          SDs of the population. Parameters and σ are not judged: very different values of θ can
          give the same chart.

        ``attrs["warnings"]`` holds the text of the warnings.
    """
    return comparison_table(_tables(first), _tables(second), new, probs, level)


def plot_comparison(
    first: Fit,
    second: Fit,
    new: Any = None,
    probs: Probs = (0.03, 0.5, 0.97),
    level: float = 0.95,
    *,
    yscale: str = "auto",
) -> "Figure":
    """Draw two fits' mean curves, quantile curves, σ and parameters, and mark disagreements.

    The arguments are those of `compare`, and `yscale` is as for ``plot_quantiles``.
    """
    from bayes_srgca.plots import comparison

    return comparison.plot_comparison(_tables(first), _tables(second), new, probs, level, yscale)


def _tables(fit: object) -> Tables:
    if not isinstance(fit, Fit):
        raise InputError(
            f"Pass two results of sample(), fit() or bootstrap(), not a {type(fit).__name__}."
        )
    return fit
