"""Where the searches for a mixture start, as its likelihood has several maxima."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.families.contaminated import NEAREST, SIDES
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.ml.start import flat_start

#: The shares of the rows that each start puts in the low and in the high part.
_SHARES = ((0.0, 0.0), (0.0, 0.3), (0.3, 0.0), (0.2, 0.2))
#: A start with large side parts must gain this much in log density over the one without.
SIDE_MARGIN = 2.0
#: A side part that a start leaves empty gets this share, so that the rows can pull on it.
_LEAST_SHARE = 0.02
#: The starts are compared on at most about this many distinct rows.
_MAX_ROWS = 6000
_NORMAL_IQR = 1.349


@dataclass(frozen=True, eq=False)
class _Counted(Observations):
    """Rows that each stand for a `count` of equal ones."""

    count: Floats = field(default_factory=lambda: np.empty(0))

    def __getitem__(self, rows: Ints | slice) -> Observations:
        taken: Any = super().__getitem__(rows)
        return replace(taken, count=self.count[rows])

    @property
    def weight(self) -> Floats:
        return self.count


def condensed(design: Design) -> Design:
    """Return a design with about the same likelihood: equal rows once, and of many a sample."""
    seen, rng = design.observations, np.random.default_rng(0)
    # Rows have equal columns if they have equal values under random coefficients.
    keys = [
        curve.columns.times(rng.standard_normal((1, len(curve.lower))))[0]
        for curve in design.curves.values()
        if len(curve.columns)
    ]
    keys += seen.data.values()
    order = np.lexsort(keys[::-1])
    new = np.append(True, np.any([np.diff(each[order]) != 0 for each in keys], axis=0))
    stride = -(-int(new.sum()) // _MAX_ROWS)
    kept, row = order[stride // 2 :: stride], np.cumsum(new)[stride // 2 :: stride]
    _, first, which = np.unique(row, return_index=True, return_inverse=True)
    count = np.bincount(which, None if seen.weight is None else seen.weight[kept])
    some = design.take_rows(kept[first])
    given: Any = {each.name: getattr(some.observations, each.name) for each in fields(seen)}
    return replace(some, observations=_Counted(**given | {"survey": None, "count": 1.0 * count}))


def part_starts(design: Design) -> list[Draws]:
    """Return starts that give the lowest and the highest rows about a pilot's mean to the sides."""
    flat = flat_start(design)
    mean, starts = design.x @ flat.beta[0], []
    positive = design.family.positive
    gaps = np.log(design.y / mean) if positive else design.y - mean
    for low, high in _SHARES:
        main = low + (1 - low - high) * np.array([0.25, 0.5, 0.75])
        first, middle, third, *places = np.quantile(gaps, [*main, low / 2, 1 - high / 2])
        sd = (third - first) / _NORMAL_IQR or gaps.std()
        others = dict(flat.others)
        for side, share, place in zip(SIDES, (low, high), places, strict=True):
            odds = max(share, _LEAST_SHARE) / (1 - low - high)
            levels = {"share": np.log(odds / (1 - odds))}
            if share:
                levels["place"] = np.log(max(abs(place - middle) / sd - NEAREST, 0.5))
            for name, level in levels.items():
                centre = design.family.shapes[f"{side}_{name}"].centre
                others[f"{side}_{name}"] = others[f"{side}_{name}"] * level / centre
        beta = flat.beta * np.exp(middle)
        if positive:
            sd *= np.median(mean) * np.exp(middle)
        else:
            beta = flat.beta + middle * _constant(design)
        theta = design.theta_anchors * (np.log(sd) if design.sigma.link == "log" else sd)
        theta = np.maximum(theta, design.theta_lower)[None]
        starts.append(replace(flat, beta=beta, theta=theta, others=others))
    return starts


def _constant(design: Design) -> Floats:
    """Return the β that raises the median by one, as nearly as its free columns can."""
    beta, free = np.zeros(design.x.shape[1]), ~design.nonnegative
    x = design.x[:, free]
    ones = np.ptp(x, axis=0) == 0
    if ones.any():
        beta[np.flatnonzero(free)[ones.argmax()]] = 1 / x[0, ones.argmax()]
    else:
        beta[free] = np.linalg.lstsq(x, np.ones(len(x)))[0]
    return beta
