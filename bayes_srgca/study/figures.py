"""The figure of a study: the estimated σ against the truth."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_srgca.errors import InputError, check_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 60


def plot_sigma(table: pd.DataFrame, method: str = "irls") -> "Figure":
    """Draw a panel for each setting: the true σ, the mean estimate and the mean 95% band.

    Parameters
    ----------
    table : DataFrame
        ``summarize(study, points=True)``, or the rows of it for some settings.
    method : str
    """
    import matplotlib.pyplot as plt

    if not isinstance(table, pd.DataFrame) or "point" not in table:
        raise InputError("plot_sigma() takes the table from summarize(study, points=True).")
    table = table[table["quantity"] == "sigma"]
    check_choice("method", method, table["method"].unique().tolist())
    panels = table[table["method"] == method].groupby("setting", sort=False)
    if len(panels) > _MOST_PANELS:
        raise InputError(
            f"{len(panels)} settings are too many for a figure. Pass some of the rows."
        )
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = plt.figure(figsize=(3.3 * across, 0.4 + 2.4 * down), layout="constrained")
    for position, (setting, rows) in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, position)
        for level, curve in rows.groupby("level", dropna=False):
            _draw(axes, curve, level if isinstance(level, str) else "")
        axes.set(title=setting, xlabel=rows["axis"].iloc[0], ylabel="σ", ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles[:3], labels[:3], loc="outside upper center", ncols=across, frameon=False)
    figure.supxlabel(f"method: {method}", fontsize="medium")
    plt.close(figure)  # a notebook would show it twice
    return figure


def _draw(axes: Any, rows: pd.DataFrame, level: str) -> None:
    curve = rows.groupby("index")[["truth", "estimate", "lower", "upper"]].mean()
    axes.plot(curve["truth"], color="#D55E00", linestyle="--", label="truth", zorder=3)
    axes.plot(curve["estimate"], color="black", label="mean estimate")
    axes.fill_between(
        curve.index,
        curve["lower"],
        curve["upper"],
        color="0.5",
        alpha=0.3,
        linewidth=0,
        label="mean 95% band",
    )
    if level:
        axes.annotate(level, (curve.index[-1], curve["estimate"].iloc[-1]), ha="right", va="bottom")
