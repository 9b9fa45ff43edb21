"""Wild values: gross outliers, such as a misplaced decimal point or a missing-value code gives.

Distance alone cannot tell these from a heavy tail, but a gap can. In a tail that falls as a power,
k·log(k-th largest / next) is exponential with the same mean for every k (Rényi), so the values
below a gap say how wide a gap to expect. Lighter tails make the test stricter.
"""

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import group_codes
from bayes_srgca.checks.robust import robust_scale
from bayes_srgca.design.columns import label, row_name
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.errors import private

#: The significance level. Every fit runs this test on each column, so it must almost never fail.
_ALPHA = 3e-4
#: The levels, on the model's scale and on a log scale, for values that a power of ten would put
#: among the rest. That is a sign of a misplaced decimal point, and few values of a tail show it.
_DECIMAL_ALPHA, _LOG_DECIMAL_ALPHA = 0.05, 0.02
#: Those powers, which include grams for kilograms, and the SDs within which a value is ordinary.
_POWERS, _ORDINARY_SDS = 10.0 ** np.array([-3, -2, -1, 1, 2, 3]), 3
#: With a greater coefficient of variation, a power of ten is within the ordinary spread.
_MAX_CV = 0.35
#: Fewer rows give no median and spread that survive a wild value.
_MIN_ROWS = 10
#: A greater share of wild rows is a group, not errors. A small table may have 1 + rows / 25.
_MAX_SHARE, _ROWS_PER_WILD = 0.05, 25
#: A message names so many rows, to stay readable.
_NAMED = 5
#: A wild response is so many robust SDs out, and so many times as far as the next. A predictor may
#: be skewed by design, so its gap must be wider.
_MIN_SDS, _MIN_GAP, _MIN_PREDICTOR_GAP = 8.0, 2.0, 3.0
#: A predictor with fewer distinct values is a code, or the levels of a design.
_MIN_DISTINCT = 4
#: The share of normal values that lie within one SD.
_WITHIN_ONE_SD = 0.68
#: Hill's estimate uses 2√n values below a gap, within these limits and at most a third of all:
#: fewer are too noisy, and more reach beyond the tail.
_MIN_TAIL_ROWS, _MAX_TAIL_ROWS = 4, 60
#: A t distribution's tail is a power of √(size² + c²) well before it is one of size; c is in SDs.
_TAIL_OFFSET = 1.0
#: A normal value near zero is far out on a log scale, so it must be far on the raw scale too.
_MIN_LOW_SDS = 4.5


def wild_values(spec: Specification, rows: Rows) -> list[str]:
    """Return a message for each column that has wild values, with the rows' labels."""
    table, messages = rows.table, []
    if len(table) < _MIN_ROWS:
        return []
    numeric, categorical = spec.predictors
    numeric = sorted(set(numeric) - set(categorical), key=lambda name: (name != spec.time, name))
    subject, ordinary = rows.design.subject, np.full(len(table), True)
    for name in numeric:
        values = table[name].to_numpy()
        if len(wild := _wild_predictors(values, subject)):
            ordinary[wild], rest = False, np.delete(values, wild)
            messages.append(
                f"{_lead(name, wild)} far from the others, which run from {rest.min():g} to "
                f"{rest.max():g}: {_named(rows, wild, [name])}. Nothing was dropped, so the curves "
                "are stretched to reach there. Correct any error, or leave such rows out."
            )
    name, measured = spec.response.column, rows.design.observations.censored == 0
    kept = np.flatnonzero(ordinary & measured)  # a limit says nothing of how far out a value lies
    if len(kept) < _MIN_ROWS:
        return messages
    numbers = [table[each].to_numpy()[kept] for each in numeric]
    group = group_codes(table, categorical + ([spec.site.column] if spec.site else []))[kept]
    found, typical = _wild_responses(spec, table.iloc[kept], numbers, group, subject[kept])
    if len(wild := kept[found]):
        shown = [each for each in (name, spec.time, spec.subject) if each]
        messages.append(
            f"{_lead(name, wild)} far from those of like rows: {_named(rows, wild, shown)}. "
            f"About {typical:.3g} is typical there{' for the first' * (len(wild) > 1)}. Look for "
            f"a misplaced decimal point, another unit or a code for a missing value, in {name!r} "
            "and in the predictors. Nothing was dropped, and one such row can move every centile."
        )
    return messages


def _wild_predictors(values: Floats, subject: Ints) -> Ints:
    if len(np.unique(values)) < _MIN_DISTINCT:
        return np.arange(0)
    centre = np.median(values)
    distance = np.abs(values - centre)
    sd = np.quantile(distance[distance > 0], _WITHIN_ONE_SD)
    misplaced = (np.abs(np.outer(_POWERS, values) - centre) < _ORDINARY_SDS * sd).any(axis=0)
    levels = misplaced * (sd < _MAX_CV * abs(centre)) * _DECIMAL_ALPHA
    wild = _beyond_gap(distance / sd, subject, 0.0, _MIN_PREDICTOR_GAP, levels)
    is_indicator = len(np.unique(np.delete(values, wild))) <= 2
    return wild[:0] if is_indicator else wild


def _wild_responses(
    spec: Specification, table: pd.DataFrame, numbers: list[Floats], group: Ints, subject: Ints
) -> tuple[Ints, float]:
    """Return the wild rows, farthest first, and the value that is typical of the first."""
    response = spec.response
    raw, y = table[response.column].to_numpy(), response.observations(table).y
    if not np.ptp(y):
        return np.arange(0), np.nan
    centre, sd = robust_scale(y, numbers, group)
    typical, sizes = response.inverse(centre), np.abs(y - centre) / sd
    moved = response.to_model(np.outer(_POWERS, raw))
    # Where values vary by a large factor anyway, a power of ten explains nothing.
    narrow = sd * response.inverse_slope(centre) < _MAX_CV * np.abs(typical)
    misplaced = narrow & (np.abs(moved - centre) < _ORDINARY_SDS * sd).any(axis=0)
    wild = _beyond_gap(sizes, subject, _MIN_SDS, _MIN_GAP, np.where(misplaced, _DECIMAL_ALPHA, 0.0))
    if response.transform == "identity" and y.min() > 0:
        # A tenth of a value is only a few SDs below it, unless the scale is a log.
        centre, sd = robust_scale(np.log(y), numbers, group)
        logs = np.abs(np.log(y) - centre) / sd
        more = _beyond_gap(
            logs, subject, _MIN_SDS, _MIN_GAP, np.where(misplaced, _LOG_DECIMAL_ALPHA, 0.0)
        )
        wild = pd.unique(
            np.append(wild, more[(sizes[more] > _MIN_LOW_SDS) | (spec.family == "lms")])
        )
    return wild, float(typical[wild[0]]) if len(wild) else np.nan


def _beyond_gap(sizes: Floats, subject: Ints, min_size: float, gap: float, levels: Floats) -> Ints:
    """Return the rows above the lowest gap that the tail below it does not explain.

    `sizes` are in SDs, and `levels` can give rows a laxer level than `_ALPHA`.
    """
    max_wild = max(int(_MAX_SHARE * len(sizes)), 1 + len(sizes) // _ROWS_PER_WILD)
    window = min(max(int(2 * np.sqrt(len(sizes))), _MIN_TAIL_ROWS), _MAX_TAIL_ROWS, len(sizes) // 3)
    order = np.argsort(-sizes, kind="stable")[: max_wild + window + 1]
    top = sizes[order]
    apart = (top[:-1] >= gap * top[1:]) & (top[:-1] > min_size)
    ratios = np.hypot(top[:-1], _TAIL_OFFSET) / np.hypot(top[1:], _TAIL_OFFSET)
    for count in 1 + np.flatnonzero(apart[:max_wild])[::-1]:
        rows, below = order[:count], np.log(ratios[count : count + window])
        # Hill's estimate, as if the rows above the gap were not there
        index = max(float(np.mean(np.arange(1, 1 + len(below)) * below)), 1e-3)
        events = len(np.unique(subject[rows]))  # an unusual subject is so at every visit
        p_value = (1 + events * np.log(ratios[count - 1]) / (len(below) * index)) ** -len(below)
        if p_value * events**2 < max(levels[rows].min(), _ALPHA):
            return rows
    return order[:0]


def _lead(name: str, wild: Ints) -> str:
    return (
        f"A value of {name!r} lies" if len(wild) == 1 else f"{len(wild):,} values of {name!r} lie"
    )


def _named(rows: Rows, wild: Ints, columns: list[str]) -> str:
    table = rows.table
    index = table.index[np.argsort(rows.positions)]  # in the user's order
    places = np.argsort(np.argsort(rows.positions))
    names = [
        row_name(index, places[at])
        + private(f" ({', '.join(f'{name} {_shown(table[name].iloc[at])}' for name in columns)})")
        for at in wild[:_NAMED]
    ]
    return ", ".join(names) + (f" and {len(wild) - _NAMED:,} more" if len(wild) > _NAMED else "")


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else label(value)
