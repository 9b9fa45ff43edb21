"""The plots of a result. Matplotlib is imported only when one is asked for."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_srgca.errors import InputError
from bayes_srgca.lms.matching import beside_fit
from bayes_srgca.lms.table import LmsTable
from bayes_srgca.plots import Look
from bayes_srgca.results.contrasts import Contrasts
from bayes_srgca.results.fitted import FittedRows
from bayes_srgca.results.paths import Trajectories
from bayes_srgca.results.probs import Probs, ordinal
from bayes_srgca.results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plotting(Contrasts, FittedRows, Trajectories):
    """The methods of `Fit` that draw it."""

    def plot_quantiles(
        self,
        new: Any = None,
        probs: Probs = "who",
        level: float = 0.95,
        *,
        data: bool = True,
        subjects: bool = False,
        predictive: float | None = None,
        reference: LmsTable | None = None,
        overlay: str | None = None,
        bands: str = "auto",
        yscale: str = "auto",
        checks: bool | pd.DataFrame = True,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw the growth chart: each group's quantile curves, with their bands and the data.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The rows at which the curves are drawn. By default, each group's range of time, with
            each covariate at its typical value for the age. Without a column of sites, the curves
            are those of the typical site.
        probs : str or sequence of float
            Probabilities, or ``"who"``, ``"cdc"`` or ``"uk90"``.
        level : float
            The probability of the band, which shows how well each curve is known.
        data : bool
            Whether to show the fitted rows, if the fit holds them. Censored ones are triangles.
        subjects : bool
            Whether to add each subject's own fitted curve.
        predictive : float, optional
            Add the predictive interval that holds this share of new subjects, such as 0.9.
        reference : LmsTable, optional
            A published reference, to draw in pale green behind the fit. It needs the fit's names,
            unit and codes: see `LmsTable.adapt`.
        overlay : str, optional
            A column whose levels share a panel, each in its colour. Failed checks are then not
            marked. Bands that overlap do not show that groups are alike: see `plot_contrast`.
        bands : {"auto", "all", "none"}
            ``"auto"`` shades the bands that stay clear of each other, and gives the other curves
            error bars.
        yscale : {"auto", "log", "linear"}
            ``"auto"`` is logarithmic if the curves span a factor of 100, or are right-skewed and a
            factor of 4 apart; but not with two bounds, or a value of zero or less. Values far
            beyond the curves are arrows at the panel's edge.
        checks : bool or DataFrame
            Whether to test the centiles against the fitted rows, and mark the ages at which they
            fail. The result of `check` marks the ages at which any of its checks failed.
        xlabel, ylabel : str, optional
            The axes' titles, here and in the other plots; by default the columns' names.
        """
        from bayes_srgca.plots.chart import plot_overlay, plot_quantiles

        look = Look(level, xlabel, ylabel, probs, yscale, data, bands)
        if overlay is not None:
            if subjects or predictive is not None or reference is not None:
                raise InputError("overlay= does not go with subjects=, predictive= or reference=.")
            return plot_overlay(self, overlay, new, look)
        behind = None if reference is None else beside_fit(reference, self, new)
        return plot_quantiles(self, new, look, subjects, predictive, behind, checks)

    def plot_contrast(
        self,
        column: str,
        new: Any = None,
        baseline: Any = None,
        prob: float = 0.5,
        ratio: bool = False,
        velocity: bool = False,
        simultaneous: bool | None = None,
        level: float = 0.95,
        *,
        average: bool = False,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw `contrast`, in a panel for each level, and mark the times at which groups differ.

        The eye searches every time and panel, so by default the band is simultaneous.
        """
        from bayes_srgca.plots.curves import plot_contrast

        joint = self.state.kind != "estimate" if simultaneous is None else simultaneous
        options = prob, ratio, velocity, joint, level
        table = self.contrast(column, new, baseline, *options, average=average)
        what = "rate of the " * velocity + ("median" if prob == 0.5 else f"{ordinal(prob)} centile")
        look = Look(level, xlabel, ylabel)
        return plot_contrast(self.state, table, column, what, ratio, joint, look)

    def plot_covariate(
        self,
        covariate: str | None = None,
        at: float | Sequence[float] | None = None,
        probs: Probs = "who",
        level: float = 0.95,
        *,
        data: bool = True,
        bands: str = "auto",
        yscale: str = "auto",
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw the quantile curves along a numeric covariate, in a panel for each group and age.

        The curves cover the values that were seen near that age, and any other covariate has its
        typical value there. The later arguments are those of `plot_quantiles`.

        Parameters
        ----------
        covariate : str, optional
            Its column; needed if the model has several.
        at : float or sequence of float, optional
            The ages. By default, three round ones that are spread as the fitted rows are.
        """
        from bayes_srgca.plots.covariate import plot_covariate

        look = Look(level, xlabel, ylabel, probs, yscale, data, bands)
        return plot_covariate(self, covariate, at, look)

    def plot_sites(self, level: float = 0.95) -> "Figure":
        """Draw `site_effects`: each site's shift and scale, with their intervals."""
        from bayes_srgca.plots.sites import plot_sites

        return plot_sites(self.state, level)

    def plot_sigma(
        self, level: float = 0.95, *, xlabel: str | None = None, ylabel: str | None = None
    ) -> "Figure":
        """Draw the error SD over its index, on the model's scale, with its band.

        A σ of several terms is drawn along time, in the panels of the chart.
        """
        from bayes_srgca.plots.curves import plot_sigma

        return plot_sigma(self, Look(level, xlabel, ylabel))

    def plot_velocity(
        self,
        new: Any = None,
        level: float = 0.95,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw the slope of the population curve, with its band; `new` is as for the chart."""
        from bayes_srgca.plots.curves import plot_velocity

        return plot_velocity(self, new, Look(level, xlabel, ylabel))

    def plot_correlation(self, new: Any = None, *, xlabel: str | None = None) -> "Figure":
        """Draw the fitted correlation between a subject's z-scores at two times, as a map.

        It counts the random effects and any ``correlation``, at the estimate or the posterior
        mean. `new` gives the groups and the range of time, as for the chart.
        """
        from bayes_srgca.plots.correlation import plot_correlation

        return plot_correlation(self, new, xlabel=xlabel)

    def plot_diagnostics(
        self, *, groups: int | Sequence[float] | None = None, seed: int | None = 0
    ) -> "Figure":
        """Draw residuals inside ±1.96 σ, their Q-Q plot, and worm plots of z-scores by age group.

        The envelopes come from simulating whole subjects. The arguments are as for `calibration`.
        """
        from bayes_srgca.plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self.state, groups, seed)

    def plot_parts(self, groups: int | Sequence[float] | None = None) -> "Figure":
        """Draw a contaminated fit's parts over the histogram of its rows, at a few ages.

        `groups` is the number of age groups, or the times at which they start.
        """
        from bayes_srgca.plots.parts import plot_parts

        return plot_parts(self.state, groups)

    def plot_forecast(
        self,
        history: Any,
        new: Any = None,
        probs: Probs = (0.05, 0.25, 0.5, 0.75, 0.95),
        level: float = 0.95,
        *,
        trajectory: bool = False,
        yscale: str = "auto",
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw each subject's visits and a fan of forecast quantiles, over the reference quantiles.

        A visit is ringed if its z-score, given the earlier visits, is beyond ±2.58.

        Parameters
        ----------
        history : DataFrame, dict or None
            Visits with the predictors and the response; None for the fitted rows.
        new : DataFrame or dict, optional
            Later rows, as for `forecast`. The curves run to the last of them, and by default to
            the end of the fitted range. Measurements among them are drawn, but not used.
        probs : str or sequence of float
        level : float
        trajectory : bool
            Whether to add each subject's `trajectory` given `history`, which may then run to the
            end.
        yscale : {"auto", "log", "linear"}
            As for `plot_quantiles`.
        """
        from bayes_srgca.plots.forecast import plot_forecast

        look = Look(level, xlabel, ylabel, probs, yscale)
        return plot_forecast(self, history, new, trajectory, look)


def plot_comparison(
    first: Tables,
    second: Tables,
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

    return comparison.plot_comparison(first, second, new, probs, level, yscale)
