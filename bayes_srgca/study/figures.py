"""The figure of a study: the estimated σ against the truth."""

from typing import TYPE_CHECKING

import pandas as pd

from bayes_srgca.errors import InputError, check_choice

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure


def plot_sigma(table: pd.DataFrame, method: str = "irls") -> "Figure":
    """Draw a panel for each setting: the true σ, the mean estimate and the mean 95% band.

    Parameters
    ----------
    table : DataFrame
        ``summarize(study, points=True)``, or the rows of it for some settings.
    method : str
    """
    from bayes_srgca.plots import canvas

    if not isinstance(table, pd.DataFrame) or "point" not in table:
        raise InputError("plot_sigma() takes the table from summarize(study, points=True).")
    table = table[table["quantity"] == "sigma"]
    check_choice("method", method, table["method"].unique().tolist())
    panels = table[table["method"] == method].groupby("setting", sort=False)
    # Settings differ in σ's index and range, so the panels share no axis.
    figure, axes = canvas.panel_grid([str(name) for name, _ in panels], "", "σ", shared=False)
    keys: dict[str, Artist] = {}
    for ax, (_, rows) in zip(axes, panels, strict=True):
        ax.set_xlabel(rows["axis"].iloc[0], **canvas.PLAIN)
        for level, level_rows in rows.groupby("level", dropna=False):
            curve = level_rows.groupby("index")[["truth", "estimate", "lower", "upper"]].mean()
            x, estimate = curve.index, curve["estimate"]
            keys["truth"] = ax.plot(x, curve["truth"], "--", color=canvas.RED, zorder=3)[0]
            keys[f"mean estimate ({method})"] = ax.plot(x, estimate, color=canvas.BLUE)[0]
            if curve["lower"].notna().any():
                keys["mean 95% band"] = canvas.band(ax, x, curve["lower"], curve["upper"])
            if isinstance(level, str) and level:
                end = (x[-1], estimate.iloc[-1])
                ax.annotate(level, end, ha="right", va="bottom", size=canvas.SMALL, **canvas.PLAIN)
        ax.set_ylim(bottom=0)
    canvas.add_legend(figure, keys)
    return figure
