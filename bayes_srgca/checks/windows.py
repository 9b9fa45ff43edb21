"""Sliding windows along a column, at several widths, in which rows are counted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.checks.groups import equal_bins, group_codes
from bayes_srgca.design.specification import Specification
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import beside

#: A window is a run of blocks. A block is half the narrowest window, and their number is capped
#: so that a simulation's cost does not grow with the search.
_BLOCK_ROWS, _MAX_BLOCKS = 12, 256
#: A narrower window could show only a gross fault, and every window adds to the search.
_MIN_ROWS = 24
#: The ratio of successive widths, and the starts within one width. Any stretch then shares most of
#: its rows with some window.
_WIDTH_RATIO, _STARTS_PER_WIDTH = 2**0.5, 4
#: In the place of a group's number, for a window over the rows of every group.
ALL_GROUPS = -1


class Window(NamedTuple):
    """The rows of a `group` whose value of `column` is from `start` to `end`."""

    column: str
    group: int
    start: float
    end: float


class Stretch(NamedTuple):
    """A window in which a check fails, and what was found there."""

    window: Window
    verdict: str


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows along time, in each group and in all together, and along each numeric covariate.

    Attributes
    ----------
    table : DataFrame
        A row per window, with the fields of `Window`.
    group : (rows,) array
        The number of each row's group.
    blocks : (scans, rows) array
        Each row's block in each scan. Blocks are numbered through all the scans.
    first, stop : (windows,) arrays
        A window has the blocks from `first` up to `stop`.
    """

    table: pd.DataFrame
    group: Ints
    blocks: Ints
    first: Ints
    stop: Ints

    @classmethod
    def of(cls, spec: Specification, table: pd.DataFrame) -> "Windows":
        """Lay windows over the rows of a model that has a time."""
        group, pooled = group_codes(table, chart_columns(spec)), np.full(len(table), ALL_GROUPS)
        scans = [(name, pooled) for name in (spec.time, *spec.extent.typical)]
        scans += [(spec.time, group)] if group.any() else []
        blocks, parts, count = np.empty((len(scans), len(table)), np.int64), [], 0
        for scan, (name, codes) in enumerate(scans):
            for code in np.unique(codes):
                rows = np.flatnonzero(codes == code)
                values = table[name].to_numpy()[rows]
                block = equal_bins(values, min(max(len(rows) // _BLOCK_ROWS, 1), _MAX_BLOCKS))
                edges, ordered = np.append(0, np.bincount(block).cumsum()), np.sort(values)
                first, stop = _runs(edges)
                ends = {"start": ordered[edges[first]], "end": ordered[edges[stop] - 1]}
                runs = {"first": count + first, "stop": count + stop}
                parts.append(pd.DataFrame({"column": name, "group": code, **ends, **runs}))
                blocks[scan, rows] = count + block
                count += len(edges) - 1
        found = pd.concat(parts, ignore_index=True)
        first, stop = found.pop("first").to_numpy(), found.pop("stop").to_numpy()
        return cls(found, group, blocks, first, stop)

    def __getitem__(self, at: int) -> Window:
        return Window(*self.table.iloc[at])

    def totals(self, kind: Ints | int, kinds: int, weight: Floats | None = None) -> Floats:
        """Return the count or the weight of each `kind` of row; shape (windows, kinds)."""
        size = (self.stop.max() + 1) * kinds
        found = sum(np.bincount((each + 1) * kinds + kind, weight, size) for each in self.blocks)
        running = np.reshape(found, (-1, kinds)).cumsum(axis=0)
        return running[self.stop] - running[self.first]

    def overlapping(self, window: Window) -> Bools:
        """Return which windows along the same column share rows with `window`."""
        column, group, start, end = (self.table[name].to_numpy() for name in Window._fields)
        shared = (group == window.group) | (group == ALL_GROUPS) | (window.group == ALL_GROUPS)
        return shared & (column == window.column) & (start <= window.end) & (end >= window.start)


def chart_columns(spec: Specification) -> list[str]:
    """Return the columns whose values name the chart's groups."""
    return list(next(iter(spec.extent.groups), {}))


def age_table(state: State, stretches: Sequence[Stretch]) -> pd.DataFrame:
    """Return the stretches along time. One that is of all groups gets a row for each."""
    names = chart_columns(state.spec)
    ages = [each for each in stretches if each.window.column == state.spec.time]
    if not ages:
        return pd.DataFrame(columns=[*names, "start", "end", "verdict"])
    table = state.rows.table
    times, group, found = table[state.spec.time].to_numpy(), group_codes(table, names), []
    for (_, code, start, end), verdict in ages:
        rows = np.flatnonzero((times >= start) & (times <= end))
        codes, first = np.unique(group[rows], return_index=True)
        examples = rows[first[(codes == code) | (code == ALL_GROUPS)]]
        found += [(row, start, end, verdict) for row in examples]
    ends = pd.DataFrame(found, columns=["row", "start", "end", "verdict"])
    groups = table[names].iloc[ends.pop("row").to_numpy()].reset_index(drop=True)
    return beside(groups, dict(ends.items()))


def _runs(edges: Ints) -> tuple[Ints, Ints]:
    """Return each window's first block and the one after its last, given the blocks' `edges`."""
    count = len(edges) - 1
    powers = np.arange(np.log(count) / np.log(_WIDTH_RATIO))
    runs = [
        (first, first + width)
        for width in {*np.rint(_WIDTH_RATIO**powers).astype(int), count}
        for first in {*range(0, count - width, max(width // _STARTS_PER_WIDTH, 1)), count - width}
    ]
    first, stop = np.array(sorted(runs)).T
    wide = edges[stop] - edges[first] >= min(_MIN_ROWS, edges[-1])
    return first[wide], stop[wide]
