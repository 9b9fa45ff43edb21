"""The integral of one subject's integrand over its effects, with a check of its own accuracy.

Adaptive Gauss–Hermite rules of three sizes come first. Their answer stands if they agree, the mode
fits, no row has a peak narrow enough to hide between nodes, and neither a second search for a mode
nor probes of the tails find more mass. Otherwise the first axis is integrated by adaptive panels,
and any others by the trapezoid rule, whose step is halved until the answer settles.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.covariance import LOG_ROOT_2PI
from bayes_srgca.core.sigma import LEAST
from bayes_srgca.integrals.integrand import LOG, NODE_COLUMNS, SCRATCH, ZERO, evaluate, log_add
from bayes_srgca.integrals.modes import (
    CENTRE,
    HEIGHT,
    LOG_VOLUME,
    MISFIT,
    SUMMARY,
    choose_axes,
    climb,
    distance,
)
from bayes_srgca.integrals.panels import DEPTH, integrate_line

#: Points along each axis of the three Gauss–Hermite rules, for zero to three axes.
_SIZES = ((1, 1, 1), (8, 11, 16), (7, 10, 13), (6, 8, 11))
_PROBES = 3
#: The trapezoid rule is even in t, at STRETCH sinh(t / STRETCH) SDs, so it reaches far tails.
_STRETCH = 3.0
#: The most lines of the trapezoid rule.
_LINES = 1 << 18
#: An error in the log that is not flagged even where a tighter tolerance is out of reach.
ACCEPTABLE = 1e-4


def _tabulate_rules() -> tuple[Floats, Ints]:
    """Stack, for each rank, three rules and the directions of the probes; return where each starts.

    A row holds a point and the log of its weight for ∫ g(w) dw.
    """
    blocks = []
    for rank, sizes in enumerate(_SIZES):
        for size in sizes:
            x, w = np.polynomial.hermite_e.hermegauss(size)
            picks = np.array(list(product(range(size), repeat=rank)), dtype=int)
            picks = picks[np.prod(w[picks] / w.sum(), axis=1) > 1e-11]
            log_weights = (np.log(w) + x**2 / 2)[picks].sum(axis=1)
            blocks.append(np.c_[x[picks], np.zeros((len(picks), 3 - rank)), log_weights])
        ways = np.array([(*way, *[0] * (4 - rank)) for way in product((0, -1, 1), repeat=rank)])[1:]
        blocks.append(ways / np.linalg.norm(ways, axis=1, keepdims=True))
    return np.vstack(blocks), np.cumsum([0] + [len(block) for block in blocks])


_RULES, _RULE_STARTS = _tabulate_rules()


class Space(NamedTuple):
    """Scratch arrays. `integrate` leaves its nodes, and its main mode in ``modes[0]``."""

    nodes: Floats
    modes: Floats
    work: Floats
    axes: Floats
    line: Floats
    stack: Floats
    grid: Floats


def make_space(effects: int) -> Space:
    """Allocate scratch arrays; memory that an easy integrand does not touch costs nothing."""
    nodes = (1 << 17, 1 << 19, 1 << 21)[effects - 1]
    shapes = (nodes, NODE_COLUMNS), (2, 5, 3), (4, 4), (3, 3), (2, 3), (DEPTH, 2), (2, _LINES)
    return Space(*(np.empty(shape) for shape in shapes))


@kernel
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
    evaluate(rows, curve, nodes, ZERO, count)
    top, total = -1e300, 0.0
    for k in range(count):
        nodes[k, LOG] += _RULES[first + k, LOG]
        top = max(top, nodes[k, LOG])
    for k in range(count):
        total += np.exp(nodes[k, LOG] - top)
    return top + np.log(total), count


@kernel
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
        last, radius = free, 6.5
        while last < free + 60:
            square = outward = 0.0
            for e in range(3):
                step = _RULES[way, 0] * axes[0, e] + _RULES[way, 1] * axes[1, e]
                step += _RULES[way, 2] * axes[2, e]
                nodes[last, e] = mode[CENTRE, e] + radius * step
                square += nodes[last, e] ** 2
                outward += nodes[last, e] * step
            last, radius = last + 1, radius * 1.5
            if outward > 0 and ceiling - square / 2 < allowed - 10:
                break
        evaluate(rows, curve, nodes, free, last)
        for k in range(free, last):
            # A probe stands for a volume that grows with its radius; a rise hints at a mode.
            margin = rank * (0.7 + 0.4 * (k - free))
            if k > free and nodes[k, LOG] > nodes[k - 1, LOG] - 1:
                margin += 25
            if nodes[k, LOG] + margin > allowed:
                return False
    return True


@kernel
def integrate(
    rows: Floats, curve: Floats, tolerance: float, space: Space
) -> tuple[float, int, bool]:
    """Return a subject's log-likelihood, the number of nodes, and whether `tolerance` was met.

    The nodes are left in `space` with the logs of weights that are proportional to those of
    u | y. A `tolerance` of one or more asks for the largest Gauss–Hermite rule, unchecked.
    """
    nodes, modes, work, axes, line, stack, grid = space
    mode, other = modes[0], modes[1]
    for start in range(2):
        climb(rows, curve, start == 0, work, modes[start])
    lead = mode[SUMMARY, HEIGHT] + mode[SUMMARY, LOG_VOLUME]
    lead -= other[SUMMARY, HEIGHT] + other[SUMMARY, LOG_VOLUME]
    apart = distance(mode, other[CENTRE, 0], other[CENTRE, 1], other[CENTRE, 2])
    two = apart > 4 and abs(lead) < 5 - np.log(tolerance)
    # Of two modes that both count, the narrower is the centre: the steps widen away from it.
    if other[SUMMARY, LOG_VOLUME] < mode[SUMMARY, LOG_VOLUME] if two else lead < 0:
        for i in range(5):
            for k in range(3):
                mode[i, k], other[i, k] = other[i, k], mode[i, k]
    rank, sharpest = choose_axes(rows, mode, axes)
    constant = mode[SUMMARY, LOG_VOLUME] - (len(rows) + rank) * LOG_ROOT_2PI
    least = np.inf
    for level in range(len(curve)):
        for piece in range(curve.shape[1]):
            least = min(least, curve[level, piece, LEAST])
    ceiling = -len(rows) * np.log(least)

    # Where the mode fits badly, a larger σ somewhere else may explain the data better.
    plausible = mode[SUMMARY, MISFIT] < len(rows) + 3 * np.sqrt(2 * len(rows)) + 3
    value, count, agreed = 0.0, ZERO, plausible and not two and sharpest < 1.5
    unchecked = rank == 0 or tolerance >= 1
    for rule in range(2 if unchecked else 0, 3):
        previous = value
        value, count = _hermite(rows, curve, mode, axes, 4 * rank + rule, nodes)
        if unchecked or not np.isfinite(value):
            return value + constant, count, rank == 0
        if rule > 0 and abs(value - previous) > tolerance * (4 if rule == 1 else 1):
            agreed = False
        if not agreed:
            break
    allowed = value + np.log(tolerance)
    if agreed and _tails_are_empty(rows, curve, mode, axes, rank, ceiling, allowed, nodes, count):
        return value + constant, count, True

    # The grid over the second and third axis spans all that the prior does not rule out.
    reach = np.sqrt(2 * max(ceiling - allowed + 10, 1.0))
    reach += np.sqrt(mode[CENTRE, 0] ** 2 + mode[CENTRE, 1] ** 2 + mode[CENTRE, 2] ** 2)
    narrowest = min(mode[0, 0], min(mode[1, 1], mode[2, 2]))
    half = int(_STRETCH * np.log(1 + 2 * min(reach / narrowest, 1e9) / _STRETCH)) + 1
    coarsest = 0.5
    if two:  # the step must also suit the second mode
        apart = distance(mode, other[CENTRE, 0], other[CENTRE, 1], other[CENTRE, 2])
        wider = np.exp((other[SUMMARY, LOG_VOLUME] - mode[SUMMARY, LOG_VOLUME]) / rank)
        coarsest = min(0.5, wider / np.sqrt(1 + apart / _STRETCH**2))
    # Hermite's rule can overshoot on a spike, which would make every tolerance too loose.
    allowed = min(allowed, mode[SUMMARY, HEIGHT] + np.log(tolerance) + rank * LOG_ROOT_2PI)
    line[1, 0], line[1, 1], line[1, 2] = axes[0, 0], axes[0, 1], axes[0, 2]
    total, count, step, resolved, before = -np.inf, ZERO, 1.0, True, 0
    change = np.inf
    for halving in range(16):
        across, down = 2 * half + 1 if rank > 1 else 1, 2 * half + 1 if rank > 2 else 1
        if across * down > _LINES:
            break
        kept, complete = count, True
        old, new = grid[halving % 2], grid[1 - halving % 2]
        for cell in range(across * down):
            i, k = cell // down, cell % down
            if halving > 0:
                near = max(old[i // 2 * before + k // 2], old[(i + 1) // 2 * before + k // 2])
                near = max(near, old[i // 2 * before + (k + 1) // 2])
                near = max(near, old[(i + 1) // 2 * before + (k + 1) // 2])
                known = i % 2 == 0 and k % 2 == 0
                if known or (near < allowed - 6 and not (two and step >= coarsest / 2)):
                    new[cell] = near if known else -np.inf
                    continue
            s, t = (i - across // 2) * step / _STRETCH, (k - down // 2) * step / _STRETCH
            for e in range(3):
                line[0, e] = _STRETCH * (np.sinh(s) * axes[1, e] + np.sinh(t) * axes[2, e])
                line[0, e] += mode[CENTRE, e]
            stretch, first = np.log(np.cosh(s) * np.cosh(t)), count
            own = allowed - stretch - (rank - 1) * 1.5
            part, count, met = integrate_line(
                rows, curve, line, ceiling, own, tolerance, stack, nodes, count
            )
            for node in range(first, count):
                nodes[node, LOG] += stretch
            new[cell] = part + stretch
            total, complete = log_add(total, new[cell]), complete and met
        if halving > 0 and not complete:  # out of room: the coarser grid's answer stands
            count = kept
            break
        previous, value = value, total + (rank - 1) * np.log(step)
        change = abs(value - previous) if step <= coarsest else np.inf
        resolved = resolved and complete and value + np.log(tolerance) > allowed - 4
        if rank == 1 or change < 3 * tolerance:
            return value + constant, count, resolved
        allowed = max(allowed, value + np.log(tolerance) - 1)
        half, step, before = 2 * half, step / 2, down
    return value + constant, count, resolved and change < ACCEPTABLE


@kernel
def normalise(nodes: Floats, count: int) -> None:
    """Put each node's probability in its scratch column."""
    top, total = -1e300, 0.0
    for k in range(count):
        top = max(top, nodes[k, LOG])
    for k in range(count):
        nodes[k, SCRATCH] = np.exp(nodes[k, LOG] - top)
        total += nodes[k, SCRATCH]
    for k in range(count):
        nodes[k, SCRATCH] /= total
