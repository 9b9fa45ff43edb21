"""The parts of a contaminated fit: their shares, and whether they can be told apart."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.families import Contaminated
from bayes_srgca.core.families.contaminated import SIDES
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.errors import InputError
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import band_table

#: Side parts with a smaller share of all rows are no evidence of a separate group.
_NO_SHARE = 0.02
#: A side part rivals the main part from this ratio of their sizes on.
_RIVAL_ODDS = 0.6
#: A side part overlaps the main part if this share of it lies within the 95% limits. It may then be
#: only the tip of a larger group.
_OVERLAP = 0.1
#: A main part with a lower ``skew`` has a right tail that near ill would explain as well.
_LONG_TAIL = -0.07
#: A doubt is reported if it holds in this share of the rows.
_ENOUGH = 0.05


class Parts(Tables):
    """The method of `Fit` that describes the rows outside the main part."""

    def contamination(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the shares of the rows that lie in the low and in the high part.

        `new` is as for `quantiles`. There is a row per input row and ``part``, which is ``low`` or
        ``high``. Each has half of the few wild values that fit no part.
        """
        family, bands = mixture_of(self.spec, "contamination"), self.state.bands(level)
        frame, rows = self.state.read(new, len(SIDES), typical=True)

        def work(part: slice) -> Floats:
            values = RowValues(rows.design.take_rows(part), self.state.stacked)
            _, *sides, broad = family.shares(np, values.margin())
            return bands(np.dstack(sides) + broad[..., None] / 2, "lower median")

        values = self._by_block(frame, rows, work, "Shares", (len(SIDES), 4))
        return band_table(frame, values, part=list(SIDES))


def mixture_of(spec: Specification, method: str) -> Contaminated:
    """Return the family of a contaminated model, and refuse any other."""
    if not isinstance(family := spec.distribution, Contaminated):
        raise InputError(f"{method}() needs a model with contaminated=True.")
    return family


def part_problems(spec: Specification, rows: Rows, draw: Draws) -> list[str]:
    """Return what a contaminated fit cannot tell, judged at one `draw`."""
    if not isinstance(family := spec.distribution, Contaminated):
        return []
    values = RowValues(rows.design, draw)
    margin = values.margin()
    main, *sides, _ = (each[0] for each in family.shares(np, margin))
    if np.sum(sides, axis=0).mean() < _NO_SHARE:
        return [
            f"Under {_NO_SHARE:.0%} of the rows stand apart from the main part. The fit cannot "
            "tell whether so few are ill, or the ill lie too near the healthy to show. "
            "The centiles describe nearly everyone in the table."
        ]
    low, high = (
        family.scores(np, values.unwarp(z * values.total_sd), margin) for z in ndtri([0.025, 0.975])
    )
    problems = []
    for at, (side, share) in enumerate(zip(SIDES, sides, strict=True), 1):
        inside = (ndtr(high[at][0]) - ndtr(low[at][0]))[0]
        if (rival := share > _RIVAL_ODDS * main).mean() >= _ENOUGH:
            problems.append(
                f"{_where(spec, rows, rival)} {side} part has {share[rival].mean():.0%} of rows "
                f"and the main part {main[rival].mean():.0%}. The fit cannot tell which of them "
                "are the healthy, and takes the larger. See plot_parts()."
            )
        elif (mixed := (share > _NO_SHARE / 2) & (inside > _OVERLAP)).mean() >= _ENOUGH:
            problems.append(
                f"{_where(spec, rows, mixed)} {side} part overlaps the main part: "
                f"{inside[mixed].mean():.0%} of it lies within the 95% limits. The fit cannot tell "
                "them apart but by their assumed forms, so the limits may be out by more than "
                "their bands. See plot_parts()."
            )
    if not problems and (skew := margin["skew"].mean()) < _LONG_TAIL:
        problems.append(
            f"The main part has a long right tail, with a skew of {skew:.2f}. The fit cannot tell "
            "whether it is of the healthy, or of mildly ill who raise the upper limit."
        )
    return problems


def _where(spec: Specification, rows: Rows, chosen: Bools) -> str:
    if chosen.all():
        return "The"
    times = rows.table[spec.time].to_numpy()[chosen] if spec.time else None
    span = (
        "" if times is None else f", with {spec.time} from {times.min():.3g} to {times.max():.3g}"
    )
    return f"For {chosen.mean():.0%} of the table{span}, the"
