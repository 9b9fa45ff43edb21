"""The checks and plots of a result. Matplotlib is imported only when a plot is asked for."""

from typing import TYPE_CHECKING, Any

from bayes_srgca.results.probs import Probs
from bayes_srgca.results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Inspection(Tables):
    """Checks and plots, on top of the tables.

    A plot is a Matplotlib figure that pyplot does not hold. It shows as the last line of a
    notebook cell; elsewhere, call its ``savefig`` or ``show``.
    """

    def plot_quantiles(
        self,
        new: Any = None,
        probs: Probs = "who",
        level: float = 0.95,
        *,
        data: bool = True,
        subjects: bool = False,
        predictive: float | None = None,
    ) -> "Figure":
        """Draw the growth chart: each group's quantile curves, with their bands and the data.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The rows at which the curves are drawn. By default, each group's range of time, with
            any other numeric predictor at its median.
        probs : str or sequence of float
            Probabilities, or ``"who"``, ``"cdc"`` or ``"uk90"``.
        level : float
            The probability of the band, which shows how well each curve is known.
        data : bool
            Whether to show the fitted rows, if the fit holds them.
        subjects : bool
            Whether to add each subject's own fitted curve.
        predictive : float, optional
            Add the predictive interval that holds this share of new subjects, such as 0.9.
        """
        from bayes_srgca.plots.chart import plot_quantiles

        return plot_quantiles(self, new, probs, level, data, subjects, predictive)

    def plot_sigma(self, level: float = 0.95) -> "Figure":
        """Draw the error SD over its index, on the model's scale, with its band."""
        from bayes_srgca.plots.curves import plot_sigma

        return plot_sigma(self, level)

    def plot_velocity(self, new: Any = None, level: float = 0.95) -> "Figure":
        """Draw the slope of the population curve, with its band; `new` is as for the chart."""
        from bayes_srgca.plots.curves import plot_velocity

        return plot_velocity(self, new, level)
