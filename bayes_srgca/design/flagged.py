"""Whether the rows of a fit bear out what the arguments say of their flags, limits and step."""

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.design.censoring import Flags, is_binary, read_cells
from bayes_srgca.design.columns import get_column, row_name
from bayes_srgca.design.response import Response
from bayes_srgca.errors import DataWarning, InputError, warn

#: Up to this share of the measured values may lie between two steps.
OFF_GRID_SHARE = 0.02
#: The gap beside a limit is compared with those between so many of the nearest measured values.
_NEIGHBOURS = 20
#: A stand-in is at most 1/√2 of the limit, before rounding. Nearer values are limits.
_FILL_RATIO = 0.8
_FILL_ALPHA = 0.01
#: With so many rows on the next step, chance does not leave a step empty.
_FULL_STEP = 10
#: Values that were flagged before they were rounded leave about half a step's rows on the limit,
#: which speaks for neither reading of the flag.
_WHOLE_STEP = 0.7
_SIDES = {-1: ("below", "least"), 1: ("above", "greatest")}


def require_limits(table: pd.DataFrame, response: Response) -> None:
    """Refuse flagged rows that have no value. Dropping them would cut off a tail."""
    blank = table[response.column].isna().to_numpy() & (response.flags_of(table).side != 0)
    if blank.any():
        column = f" or in {response.limit!r}" if isinstance(response.limit, str) else ""
        way_out = "Give it as limit=, a number or a column" if response.limit is None else "Add it"
        raise InputError(
            f"{blank.sum():,} row(s) are flagged in {response.flags!r} but have no limit in "
            f"{response.column!r}{column}, from {row_name(table.index, int(blank.argmax()))} on. "
            f"{way_out}. Leaving such rows out would bias the centiles."
        )


def check_grid(table: pd.DataFrame, response: Response) -> None:
    """Refuse a step that does not describe the measured values, and warn of a few exceptions."""
    if not response.step:
        return
    values, measured = table[response.column].to_numpy(), response.flags_of(table).side == 0
    if (off := response.off_grid(values) & measured).any():
        at = int(off.argmax())
        seen = (
            f"With step={response.step:g}, {off.sum():,} value(s) of {response.column!r} lie "
            f"between two steps (first: {values[at]:g} in {row_name(table.index, at)})."
        )
        if off.sum() > OFF_GRID_SHARE * measured.sum():
            raise InputError(f"{seen} Correct or remove such rows, or change that argument.")
        warn(f"{seen} Each reaches half a step to either side.", DataWarning)


def check_flagged(frame: pd.DataFrame, table: pd.DataFrame, response: Response) -> None:
    """Hold the user's column of flags against the values; `table` is `frame` as it was read."""
    values, flags = table[response.column].to_numpy(), response.flags_of(table)
    if is_binary(get_column(frame, response.flags)):
        _check_coding(response, values, flags.side)
    cells = read_cells(get_column(frame, response.column), flags.side != 0)[1]
    # A cell such as <0.15 gives its limit itself.
    unsigned = np.where(cells.side == 0, values, np.nan)
    if response.limit is None and (found := stand_in(unsigned, flags.side)):
        side, value, nearest = found
        where, end = _SIDES[side]
        raise InputError(
            f"Rows flagged in {response.flags!r} hold {value:g}, well {where} the {end} measured "
            f"value of {response.column!r}, {nearest:g}. It may only stand in for the value, as 0 "
            "or half the limit often does. Give the limit as limit=, a number or a column: "
            f"limit={value:g} if that is what it is."
        )
    if censoring := censoring_shown(values, flags, response, _WHOLE_STEP):
        seen = (
            'Measured values equal the lowest limit, yet a left flag on 5 means "5 or less"'
            if censoring != ">="
            else 'No measured value equals the highest limit, yet a right flag on 5 means "over 5"'
        )
        meant = "5 or more" if censoring == ">=" else "under 5"
        warn(
            f'{seen}. If those in {response.flags!r} mean "{meant}", give censoring={censoring!r}.',
            DataWarning,
        )


def with_numeric_flags(table: pd.DataFrame, response: Response) -> pd.DataFrame:
    """Return fitted rows with flags of −1, 0 and 1, if those read back as their signs do."""
    if response.flags not in table or response.limit is not None:
        return table
    flags = response.flags_of(table)
    if response.binary_side < 0 and (flags.side > 0).any():
        return table
    numeric = table.assign(**{response.flags: flags.side})
    changed = response.step and (response.flags_of(numeric).inclusive != flags.inclusive).any()
    return table if changed else numeric


def stand_in(values: Floats, sides: Floats) -> tuple[int, float, float] | None:
    """Return the side, a flagged value too far out to be a limit, and the nearest measured one."""
    for side in _SIDES:
        measured, flagged = (-side * values[sides == each] for each in (0, side))
        nearest = measured.min(initial=np.inf)
        beyond = flagged[flagged < nearest]
        if not (len(measured) and len(beyond)):
            continue
        value = beyond.max()
        near = value * nearest > 0 and min(value / nearest, nearest / value) > _FILL_RATIO
        if not near and stands_apart(value, len(beyond), measured, _FILL_ALPHA):
            return side, float(-side * value) + 0.0, float(-side * nearest) + 0.0
    return None


def stands_apart(value: float, count: int, above: Floats, alpha: float) -> bool:
    """Whether the values `above` stop short of a `value` that holds `count` rows.

    They would run up to a limit. In a tail, the gap after the k-th value, times k, is about
    exponential with a common mean (Rényi's representation), which gives a test of level `alpha`.
    """
    distinct = np.unique(above)[:_NEIGHBOURS]
    if len(distinct) < 2:
        return False
    # Rounding alone leaves a gap of one unit, and ties hide the gaps within one.
    unit = np.diff(distinct).min()
    points = np.append(value + unit, np.sort(above)[: _NEIGHBOURS + 1])
    if points[0] >= points[1] - 1e-6 * unit:
        return False
    points[-1] = max(points[-1], points[1] + unit / 2)
    gaps = np.diff(np.log(points) if value > 0 else points) * (count + np.arange(len(points) - 1))
    return bool((gaps[1:].sum() / gaps.sum()) ** (len(gaps) - 1) < alpha)


def censoring_shown(
    values: Floats, flags: Flags, response: Response, share: float = 0.0
) -> str | None:
    """Return the ``censoring=`` that the rows suggest, if they belie the reading of their flags.

    A study that records "5 or less" measures no 5, and one that records "over 5" does. The measured
    fives must be more than `share` of the sixes.
    """
    measured, step = values[flags.side == 0], response.step
    if not (step and len(measured)):
        return None

    def count(value: float) -> int:
        return int((np.abs(measured - value) < step / 100).sum())

    left, right = values[(flags.side < 0) & flags.inclusive], values[flags.side > 0]
    if (
        len(left)
        and measured.min() > (low := left.min()) - step / 2
        and count(low) > share * count(low + step)
    ):
        return ">" if len(right) and response.binary_side >= 0 else "<"
    right = values[(flags.side > 0) & ~flags.inclusive]
    if len(right) and response.censoring in (None, "right"):
        top = right.max()
        if measured.max() < top - step / 2 and count(top - step) >= _FULL_STEP:
            return ">="
    return None


def _check_coding(response: Response, values: Floats, side: Floats) -> None:
    """Look at a column of zeros and ones. In R's ``Surv``, 1 marks a value that was measured."""
    named = response.binary_side
    flagged, measured = named * values[side == named], named * values[side == 0]
    if not (len(flagged) and len(measured)):
        return
    distinct = len(np.unique(measured))
    # Limits repeat, and measurements seldom do.
    if 2 * distinct < min(len(measured), len(np.unique(flagged))):
        raise InputError(
            f"In {response.flags!r}, 1 marks a censored row, but the rows with 0 have only "
            f"{distinct:,} distinct value(s), as limits would. If 1 marks a measured value, swap "
            "the codes. If not, write 'left' or 'right' in place of 1."
        )
    if np.median(flagged) < np.quantile(measured, 0.25) or (flagged <= measured.min()).sum() > 1:
        warn(
            f"In {response.flags!r}, 1 is read as {_SIDES[named][0]} a limit, in {len(flagged):,} "
            f"rows. They are among the {'lowest' if named > 0 else 'highest'} values. If 1 means "
            "something else, the centiles are wrong: change censoring=.",
            DataWarning,
        )
