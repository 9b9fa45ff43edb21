"""The integral of one subject's integrand over its effects, with a check of its accuracy.

Adaptive Gauss–Hermite rules of three sizes come first. Their answer stands if they agree, the mode
fits, no row has a peak narrow enough to hide between nodes, and neither a second search for a mode
nor probes of the tails find more mass. Otherwise the first axis is integrated by adaptive panels,
and any others by the trapezoid rule, whose step is halved until the answer settles.
"""

from itertools import product

import numpy as np

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.intervals import LOG_ROOT_2PI
from bayes_srgca.core.sigma import LEAST, MOST
from bayes_srgca.errors import FitWarning, warn
from bayes_srgca.integrals.grid import Space, integrate_grid
from bayes_srgca.integrals.integrand import (
    LOG,
    SCRATCH,
    SD,
    count_seen,
    evaluate,
    is_correlated,
)
from bayes_srgca.integrals.modes import (
    CENTRE,
    HEIGHT,
    LOG_VOLUME,
    MISFIT,
    SUMMARY,
    choose_axes,
    distance,
    find_peak,
)

#: Points along each axis of the three Gauss–Hermite rules, for zero to three axes.
_SIZES = ((1, 1, 1), (8, 11, 16), (7, 10, 13), (6, 8, 11))
_PROBES = 3  # the place of the probes' directions, after the three rules
# A product rule drops the corner nodes that have less than this share of the weight.
_MIN_WEIGHT = 1e-11
# An integral may be inaccurate in the rest of the draws without a warning; so few barely move a
# band.
_ACCURATE_SHARE = 0.99
# The probes start at this many SDs, about where the largest rule ends, and move out by this factor.
_FIRST_PROBE, _PROBE_GROWTH = 6.5, 1.5
# Margins in the log: probes stop where the prior is the first below the allowed error, and one that
# has not fallen from the last may be the second below a mode.
_PROBE_MARGIN, _RISE_MARGIN = 10, 25
# If one SD moves a row by more widths of its peak than this, the peak can hide between nodes.
_MAX_SHARPNESS = 1.5
# A second mode counts if its squared distance in SDs is above the first number, and its mass is
# above the tolerance less the second, in the log.
_DISTINCT_MODE, _MODE_MARGIN = 4, 5


def _tabulate_rules() -> tuple[Floats, Ints]:
    """Stack, for each rank, three rules and the directions of the probes; return where each starts.

    A row holds a point and the log of its weight for ∫ g(w) dw.
    """
    blocks = []
    for rank, sizes in enumerate(_SIZES):
        for size in sizes:
            x, w = np.polynomial.hermite_e.hermegauss(size)
            picks = np.array(list(product(range(size), repeat=rank)), dtype=int)
            picks = picks[np.prod(w[picks] / w.sum(), axis=1) > _MIN_WEIGHT]
            log_weights = (np.log(w) + x**2 / 2)[picks].sum(axis=1)
            blocks.append(np.c_[x[picks], np.zeros((len(picks), 3 - rank)), log_weights])
        ways = np.array([(*way, *[0] * (4 - rank)) for way in product((0, -1, 1), repeat=rank)])[1:]
        blocks.append(ways / np.linalg.norm(ways, axis=1, keepdims=True))
    return np.vstack(blocks), np.cumsum([0] + [len(block) for block in blocks])


_RULES, _RULE_STARTS = _tabulate_rules()


def warn_if_inaccurate(accurate: Bools, what: str) -> None:
    """Warn if any column of `accurate` (draws, cases) fails in over 1% of the draws."""
    failed = int(np.count_nonzero(accurate.mean(axis=0) < _ACCURATE_SHARE))
    if failed:
        warn(
            f"The integral over the random effects missed its accuracy for {failed:,} of the "
            f"{what}. This happens where σ comes close to zero or rises very steeply. Give σ a "
            "lower df, or index it by marginal_mean.",
            FitWarning,
        )


@subroutine
def _hermite(
    rows: Floats, curve: Floats, mode: Floats, axes: Floats, block: int, nodes: Floats
) -> tuple[float, int]:
    """Apply one rule; return the log integral and the number of nodes."""
    first = _RULE_STARTS[block]
    count = _RULE_STARTS[block + 1] - first
    for k in range(count):
        for e in range(3):
            nodes[k, e] = mode[CENTRE, e]
            for i in range(3):
                nodes[k, e] += _RULES[first + k, i] * axes[i, e]
    evaluate(rows, curve, nodes, 0, count)
    top, total = -1e300, 0.0
    for k in range(count):
        nodes[k, LOG] += _RULES[first + k, LOG]
        top = max(top, nodes[k, LOG])
    for k in range(count):
        total += np.exp(nodes[k, LOG] - top)
    return top + np.log(total), count


@subroutine
def _tails_are_empty(
    rows: Floats,
    curve: Floats,
    mode: Floats,
    axes: Floats,
    rank: int,
    ceiling: float,
    allowed: float,
    nodes: Floats,
    free: int,
) -> bool:
    """Probe along rays, out to where the prior alone makes f negligible."""
    for way in range(_RULE_STARTS[4 * rank + _PROBES], _RULE_STARTS[4 * rank + _PROBES + 1]):
        last, radius = free, _FIRST_PROBE
        while last < free + 60:
            square = outward = 0.0
            for e in range(3):
                step = _RULES[way, 0] * axes[0, e] + _RULES[way, 1] * axes[1, e]
                step += _RULES[way, 2] * axes[2, e]
                nodes[last, e] = mode[CENTRE, e] + radius * step
                square += nodes[last, e] ** 2
                outward += nodes[last, e] * step
            last, radius = last + 1, radius * _PROBE_GROWTH
            if outward > 0 and ceiling - square / 2 < allowed - _PROBE_MARGIN:
                break
        evaluate(rows, curve, nodes, free, last)
        for k in range(free, last):
            # A probe stands for a volume that grows with its radius; a rise hints at a mode.
            margin = rank * (0.7 + 0.4 * (k - free))
            if k > free and nodes[k, LOG] > nodes[k - 1, LOG] - 1:
                margin += _RISE_MARGIN
            if nodes[k, LOG] + margin > allowed:
                return False
    return True


@kernel
def integrate(
    rows: Floats, curve: Floats, tolerance: float, space: Space
) -> tuple[float, int, bool]:
    """Return a subject's log-likelihood, the number of nodes, and whether `tolerance` was met.

    The nodes are left in `space`, with their probabilities under u | y in the scratch column. A
    `tolerance` of one or more asks for the largest Gauss–Hermite rule, unchecked.
    """
    nodes, mode, axes, seen = space.nodes, space.modes[0], space.axes, count_seen(rows)
    bimodal = _find_modes(rows, curve, tolerance, space)
    rank, sharpest = choose_axes(rows, mode, axes)
    constant = mode[SUMMARY, LOG_VOLUME] - (seen + rank) * LOG_ROOT_2PI
    for j in range(seen if is_correlated(rows) else 0):
        constant -= np.log(rows[j, SD])
    least, widest = np.inf, 0.0
    for level in range(len(curve)):
        for piece in range(curve.shape[1]):
            least = min(least, curve[level, piece, LEAST])
            widest = max(widest, curve[level, piece, MOST])
    ceiling = -seen * np.log(least)

    # Where the mode's misfit is over three SDs above a χ²'s mean, a larger σ somewhere else may
    # explain the data better.
    plausible = mode[SUMMARY, MISFIT] < len(rows) + 3 * np.sqrt(2 * len(rows)) + 3
    value, count, met = 0.0, 0, plausible and not bimodal and sharpest < _MAX_SHARPNESS
    unchecked = rank == 0 or tolerance >= 1
    for rule in range(2 if unchecked else 0, 3):
        previous = value
        value, count = _hermite(rows, curve, mode, axes, 4 * rank + rule, nodes)
        if rule > 0 and abs(value - previous) > tolerance * (4 if rule == 1 else 1):
            met = False
        if not met:
            break
    allowed = value + np.log(tolerance)
    if unchecked or not np.isfinite(value):
        met = rank == 0
    elif not (
        met and _tails_are_empty(rows, curve, mode, axes, rank, ceiling, allowed, nodes, count)
    ):
        value, count, met = integrate_grid(
            rows, curve, rank, bimodal, ceiling, widest, value, tolerance, space
        )
    _normalise(nodes, count)
    return value + constant, count, met


@subroutine
def _find_modes(rows: Floats, curve: Floats, tolerance: float, space: Space) -> bool:
    """Search from two starts, and put the main mode first; say whether the other counts too."""
    mode, other = space.modes[0], space.modes[1]
    for start in range(2):
        find_peak(rows, curve, start == 0, space.work, space.modes[start])
    lead = mode[SUMMARY, HEIGHT] + mode[SUMMARY, LOG_VOLUME]
    lead -= other[SUMMARY, HEIGHT] + other[SUMMARY, LOG_VOLUME]
    apart = distance(mode, other[CENTRE, 0], other[CENTRE, 1], other[CENTRE, 2])
    bimodal = apart > _DISTINCT_MODE and abs(lead) < _MODE_MARGIN - np.log(tolerance)
    # Of two modes that both count, the narrower is the centre: the steps widen away from it.
    if other[SUMMARY, LOG_VOLUME] < mode[SUMMARY, LOG_VOLUME] if bimodal else lead < 0:
        for i in range(5):
            for k in range(3):
                mode[i, k], other[i, k] = other[i, k], mode[i, k]
    return bimodal


@subroutine
def _normalise(nodes: Floats, count: int) -> None:
    top, total = -1e300, 0.0
    for k in range(count):
        top = max(top, nodes[k, LOG])
    for k in range(count):
        nodes[k, SCRATCH] = np.exp(nodes[k, LOG] - top)
        total += nodes[k, SCRATCH]
    for k in range(count):
        nodes[k, SCRATCH] /= total
