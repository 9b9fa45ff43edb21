"""The search for a second mode, which a plain chart takes into its centiles.

Under any density with one mode, a bin expects at least as many rows as the lesser of any two bins
on either side of it. So the test needs no model of the tails, and no simulation.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import bdtr

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import between, curve_groups
from bayes_srgca.checks.replicates import generator
from bayes_srgca.checks.statistics import ALPHA
from bayes_srgca.checks.table import Verdict
from bayes_srgca.core.rows import RowValues
from bayes_srgca.results.state import State, point_estimate

#: The fewest rows in a stretch of time; longer stretches have four times as many, and so on.
_LEAST_ROWS = 150
#: The widths of the bins, as shares of the interquartile range. Narrower ones would see rounding.
_WIDTHS = (0.25, 0.5, 1.0)
#: The bins on each side of the median, and the steps in which a bin slides by its own width.
_MAX_BINS, _SLIDES = 40, 3
#: A mode is clear if the trough beside it is at most this share of its height.
_TROUGH = 0.5


def second_mode(state: State, seed: int | None) -> Verdict | None:
    """Return a failure if independent rows of like age have a clear second mode."""
    spec, design, table = state.spec, state.rows.design, state.rows.table
    if spec.contaminated or spec.site or not design.independent:
        return None
    low, high = design.observations.score_ends(lambda y: y)
    seen = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
    y = low[seen] + generator(seed).random(len(seen)) * (high[seen] - low[seen])
    gaps, table = y - RowValues(design, point_estimate(state)).median[0, seen], table.iloc[seen]
    if len(seen) < _LEAST_ROWS:
        return None
    time = table[spec.time].to_numpy() if spec.time else np.zeros(len(seen))
    tests = [
        (*_deepest_trough(gaps[rows], y[rows], width), level, rows)
        for level, members in curve_groups(spec, table).items()
        for rows in _stretches(members, time)
        for width in _WIDTHS
    ]
    least, share, level, rows = min(tests, key=lambda each: each[0], default=(1.0, 0.0, "", seen))
    if (p_value := least * len(tests)) > ALPHA or not tests:
        return None
    places = [level] if level else []
    places += [f"{spec.time} {between(time[rows].min(), time[rows].max())}"] if spec.time else []
    return Verdict(
        False,
        p_value,
        f"For {', '.join(places) or 'the data as a whole'}, measurements have a second mode, with "
        f"{min(share, 1 - share):.0%} of the rows {'below' if share < 0.5 else 'above'} the dip. "
        "The centiles describe both. If those rows are the ill, or errors, contaminated=True keeps "
        "them out; if they are a group that the model lacks, add its column.",
    )


def _stretches(rows: Ints, time: Floats) -> list[Ints]:
    """Return a group's rows in stretches of time that overlap by half; ties stay together."""
    rows, size, spans = rows[np.argsort(time[rows])], _LEAST_ROWS, set[tuple[int, int]]()
    times = time[rows]
    while size < 4 * len(rows) and len(rows) >= _LEAST_ROWS:
        firsts = np.arange(0, max(len(rows) - size // 2, 1), size // 2)
        lasts = np.minimum(firsts + size, len(rows)) - 1
        ends = np.searchsorted(times, times[firsts]), np.searchsorted(times, times[lasts], "right")
        spans, size = spans | set(zip(*ends, strict=True)), 4 * size
    return [rows[start:stop] for start, stop in sorted(spans)]


def _deepest_trough(gaps: Floats, y: Floats, width: float) -> tuple[float, float]:
    """Return the p-value of the clearest trough, and the share of rows below."""
    first, middle, third = np.quantile(gaps, [0.25, 0.5, 0.75])
    values, which, ties = np.unique(y, return_inverse=True, return_counts=True)
    step = np.median(np.diff(values)) if len(values) > 1 else np.inf
    places = _SLIDES * ((gaps - middle) / max(width * (third - first), 3 * step) + _MAX_BINS)
    near = (places > 0) & (places < 2 * _SLIDES * _MAX_BINS)
    cells, heaps = places[near].astype(int), np.zeros(2 * _SLIDES * _MAX_BINS, int)
    counts = sliding_window_view(np.bincount(cells, minlength=len(heaps)), _SLIDES).sum(axis=1)
    # A heap on one value is no mode of the ill, so a peak counts without its commonest value.
    np.maximum.at(heaps, cells, ties[which[near]])
    heights = np.maximum(counts - sliding_window_view(heaps, _SLIDES).max(axis=1), 0)
    peaks = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    p_values = np.where(counts < _TROUGH * peaks, bdtr(counts, counts + peaks, 0.5), 1.0)
    at = int(p_values.argmin())
    return float(p_values[at]), float(np.mean(places < at + _SLIDES / 2))
