"""What a table's values show of how they were recorded: a coarse step, and heaps at limits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_srgca.auto.curves import Arguments, Roles
from bayes_srgca.checks.ties import Heap, grid_step, heaped_ends, is_tied_baseline
from bayes_srgca.design.flagged import OFF_GRID_SHARE, censoring_shown
from bayes_srgca.design.response import Response

#: A step is used from this share of the SD on. A finer one changes the SD by under 0.3%.
_COARSE = 0.25
#: The spread changes, so a step is also used if it is twice that in one of so many parts of the
#: ages, or in a group as large.
_PARTS = 4
#: On the log scale of a mixture, a step is coarse for values of fewer steps than this.
_FEW_STEPS = 10
#: Each row is compared with so many of its neighbours in age.
_LAGS = 10
#: Fewer rows do not show a grid, and fewer values leave none between two bounds.
_MIN_ROWS, _MIN_VALUES = 20, 3


def find_recording(table: pd.DataFrame, roles: Roles, flagged: bool) -> tuple[Arguments, list[str]]:
    """Return the study's options that the rows to fit call for, and notes on them.

    `flagged` is whether the user named a column of flags.
    """
    y, options = roles.y, roles.options
    response = Response(y, options.censored, **options.scale)
    rows = table[response.observations(table).censored == 0]
    if roles.x and is_tied_baseline(rows[y].to_numpy(), rows[roles.x].to_numpy()):
        rows = rows[rows[roles.x] > rows[roles.x].min()]
    if len(rows) < _MIN_ROWS or rows[y].nunique() < _MIN_VALUES:
        return {}, []
    measured = rows[y].to_numpy()
    step = response.step or _coarse_step(rows, roles, response)
    heaps = _limits(table, rows, replace(response, step=step))
    bounds = list(response.bounds)
    for heap in heaps:
        bounds[heap.inward < 0] = heap.value
    if step:
        grid = replace(response, step=step)
        # The grid would start at a bound between two steps, and the heap there does more harm.
        between = grid.off_grid(np.array([heap.value for heap in heaps])).any()
        if between and response.step:
            return {}, []
        if not response.step and (between or grid.off_grid(measured).mean() > OFF_GRID_SHARE / 2):
            step = 0.0
    found: Arguments = {"bounds": bounds, "step": step or None}
    notes = [
        f"{heap.count:,} rows have the {'least' if heap.inward > 0 else 'greatest'} {y}, "
        f"{heap.value:g}, which is taken as a bound."
        for heap in heaps
    ]
    if step and not response.step:
        notes.insert(0, f"{y} is rounded to {step:g}, which is coarse for its spread.")
        # Whether a flag includes its value matters only on a grid.
        flags, values = response.flags_of(table), table[y].to_numpy()
        if flagged and (censoring := censoring_shown(values, flags, replace(response, step=step))):
            found["censoring"] = censoring
    return found, notes


def _limits(table: pd.DataFrame, measured: pd.DataFrame, response: Response) -> list[Heap]:
    """Return the heaps that no row passes, at ends that have neither a bound nor flags."""
    values, sides = table[response.column].to_numpy(), response.flags_of(table).side
    counts = np.unique(measured[response.column], return_counts=True)[1]
    return [
        heap
        for heap in heaped_ends(measured[response.column].to_numpy(), response)
        if not heap.apart
        # Where only some values are rounded, every tenth is a heap.
        and (response.step or heap.count > counts[:: heap.inward][1:11].max())
        and np.isinf(response.bounds[heap.inward < 0])
        and not (sides == -heap.inward).any()
        and (heap.inward * (values - heap.value) >= 0).all()
    ]


def _coarse_step(rows: pd.DataFrame, roles: Roles, response: Response) -> float:
    """Return the step of the values, or zero if it is fine for their spread.

    Two like rows are at most one step apart with probability about 3·step/(2√π·SD).
    """
    values = np.unique(rows[roles.y])
    if len(values) >= _MIN_VALUES + 2:  # a limit need not lie on the grid
        rows = rows[rows[roles.y].between(values[1], values[-2])]
    x, y = rows[roles.x].to_numpy() if roles.x else np.zeros(len(rows)), rows[roles.y].to_numpy()
    if not (step := grid_step(y, response.bounds)):
        return 0.0
    if roles.options.contaminated and 0 <= values[0] < _FEW_STEPS * step:
        return step
    group = rows[roles.by].cat.codes.to_numpy() if roles.by else np.zeros(len(y))
    # Rows of one age must be in no order of size, and in the same order however the table is.
    shuffled = np.lexsort((y, x, group))[np.random.default_rng(0).permutation(len(y))]
    order = shuffled[np.lexsort((x[shuffled], group[shuffled]))]
    x, y, group = x[order], y[order], group[order]
    near = np.mean([abs(y - np.roll(y, -lag)) < 1.5 * step for lag in range(1, _LAGS + 1)], axis=0)
    parts = np.array_split(near[np.argsort(x, kind="stable")], _PARTS)
    parts += [near[group == each] for each in np.unique(group)]
    worst = max(each.mean() for each in parts if len(each) >= max(len(y) // _PARTS, 1))
    return step if 2 * np.sqrt(np.pi) / 3 * max(near.mean(), worst / 2) >= _COARSE else 0.0
