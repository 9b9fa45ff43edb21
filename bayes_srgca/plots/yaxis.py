"""The axis of the response: linear or logarithmic, its limits, and the values beyond them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError, check_choice
from bayes_srgca.plots import YSCALES

#: The x and y of a panel's data.
Points = tuple[Floats, Floats]

#: Curves that span this factor get a log axis: on a linear one, the lowest would lie on the frame.
_LOG_RATIO = 100.0
#: So do right-skewed centiles whose outermost are this factor apart at most ages.
_SKEWED_RATIO = 4.0
#: The axis holds all of the data but this share at each end, however few curves are drawn.
_BULK = 0.01
#: As shares of the range of the curves and that bulk: how far beyond it the axis goes for a value,
#: and for a band. So the curves and the bulk fill at least half of the axis.
_VALUE_REACH, BAND_REACH = 0.4, 0.2
_MARGIN = 0.04
# An arrow, as triangles are censored values.
_ARROW = Path([(0, -1), (0, 1), (-0.55, 0.3), (0, 1), (0.55, 0.3)], [1, 2, 2, 1, 2])


def allowed_scale(yscale: str, values: Sequence[Floats], bounds: Sequence[float] = ()) -> str:
    """Check `yscale`. A value of zero or less, or two bounds, turn ``"auto"`` into ``"linear"``."""
    check_choice("yscale", yscale, YSCALES)
    linear = any((each <= 0).any() for each in values) or np.isfinite(bounds).sum() == 2
    return "linear" if yscale == "auto" and linear else yscale


def is_log(yscale: str, curves: Floats) -> bool:
    """Tell whether centile curves (points, curves), in rising order, get a log axis."""
    known = curves[np.isfinite(curves)]
    if yscale == "log" and not (known > 0).any():
        raise InputError("yscale='log' needs curves above zero, and these have no such value.")
    if yscale != "auto" or not known.size or known.min() <= 0:
        return yscale == "log"
    low, middle, high = curves.T[[0, curves.shape[1] // 2, -1]]
    # Right-skewed: the middle curve is nearer to their geometric mean than to their arithmetic one.
    skewed = (middle < (np.sqrt(low * high) + (low + high) / 2) / 2) & (middle > low)
    wide = np.mean(skewed & (high >= _SKEWED_RATIO * low)) > 0.5
    return bool(wide or known.max() >= _LOG_RATIO * known.min())


def set_axis(
    ax: Axes,
    log: bool,
    shown: Floats,
    bands: Floats,
    data: Sequence[Floats] = (),
    reach: float = BAND_REACH,
) -> None:
    """Set the scale and the limits of `ax`, and of the panels that share its axis.

    The axis holds all of `shown` and the bulk of `data`. It follows `bands` for `reach` times that
    range, and leaves out the values that lie far beyond it.
    """
    shown, bands, values = (
        _heights(each, log) for each in (shown, bands, np.concatenate([[], *data]))
    )
    left_out = int(np.ceil(_BULK * len(values)))
    shown = np.append(shown, np.sort(values)[left_out : len(values) - left_out])
    if not shown.size:
        return
    low, high = shown.min(), shown.max()
    span = (high - low) or abs(high) or 1.0
    near = values[np.abs(values - np.clip(values, low, high)) <= _VALUE_REACH * span]
    ends = np.concatenate([[low, high], near, bands.clip(low - reach * span, high + reach * span)])
    margin = _MARGIN * (np.ptp(ends) or span)
    limits = np.array([ends.min() - margin, ends.max() + margin])
    ax.set_ylim(*(10 ** limits.clip(-300, 300) if log else limits))
    if log:
        ax.set_yscale("log")
        rule_log(ax.yaxis)


def mark_off_axis(axes: Sequence[Axes], points: Sequence[Points]) -> dict[str, Artist]:
    """Point at each panel's values beyond the axis; return the legend's entries."""
    (low, high), legend = axes[0].get_ylim(), {}
    for sign, limit, words in ((1, high, "above"), (-1, low, "below")):
        beyond = []
        for ax, (x, y) in zip(axes, points, strict=False):
            if (off := sign * (y - limit) > 0).any():
                beyond += list(y[off])
                key = arrows(ax, x[off], sign)
        if beyond:
            furthest = _number(sign * max(sign * np.array(beyond)))
            count = "1 value" if len(beyond) == 1 else f"{len(beyond):,} values"
            place = "at" if len(beyond) == 1 else "as far as"
            legend[f"{count} {words} the axis, {place} {furthest}"] = key
    return legend


def arrows(ax: Axes, x: Floats, sign: int) -> Artist:
    """Draw an arrow at each `x`: out of the panel's top if `sign` is 1, or of its bottom if −1."""
    return ax.plot(
        x,
        np.full(len(x), 0.5 + 0.48 * sign),
        marker=Path(sign * np.asarray(_ARROW.vertices), _ARROW.codes),
        linestyle="none",
        color="black",
        fillstyle="none",
        markersize=7,
        markeredgewidth=0.8,
        transform=ax.get_xaxis_transform(),
    )[0]


def rule_log(axis: Axis) -> None:
    """Give a logarithmic axis as many plain numbers as there is room for."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    fine = LogLocator(subs=range(2, 10), numticks=99)
    if decades < 1:
        axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    else:
        numbered = (1, 2, 5) if decades < 3.5 else (1, 3) if decades < 6 else (1,)
        axis.set_major_locator(LogLocator(subs=numbered, numticks=12))
    axis.set_minor_locator(fine if 1 <= decades < 8 else NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: _number(value)))
    axis.set_minor_formatter(NullFormatter())


def _number(value: float) -> str:
    return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}").replace("-", "−")


def _heights(values: Floats, log: bool) -> Floats:
    """Return the heights of those values that the axis can show."""
    values = values[np.isfinite(values)]
    return np.log10(values[values > 0]) if log else values
