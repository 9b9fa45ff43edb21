"""The integral where Gauss–Hermite rules fail: adaptive lines through a grid that is refined."""

from typing import NamedTuple

import numpy as np

from bayes_srgca._runtime.jit import pasted
from bayes_srgca._types import Floats
from bayes_srgca.core.intervals import LOG_ROOT_2PI
from bayes_srgca.integrals.integrand import LOG, NODE_COLUMNS, log_add
from bayes_srgca.integrals.modes import CENTRE, HEIGHT, LOG_VOLUME, SUMMARY, distance
from bayes_srgca.integrals.panels import DEPTH, integrate_line

#: The trapezoid rule is even in t, at STRETCH sinh(t / STRETCH) SDs, so it reaches far tails.
_STRETCH = 3.0
#: The most lines of the trapezoid rule.
_MAX_LINES = 1 << 18
#: An error in the log that is not flagged even where a tighter tolerance is out of reach.
_ACCEPTABLE = 1e-4
# Margins in the log, below the allowed error: the grid reaches out to the first, and is not refined
# beside lines below the second, as many such lines together are still negligible.
_REACH_MARGIN, _SKIP_MARGIN = 10, 6
# If the integral comes out this much lower in the log than was assumed, its lines were too rough.
_MAX_OVERESTIMATE = 4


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
    shapes = (nodes, NODE_COLUMNS), (2, 5, 3), (4, 4), (3, 3), (2, 3), (DEPTH, 2), (2, _MAX_LINES)
    return Space(*(np.empty(shape) for shape in shapes))


@pasted
def integrate_grid(
    rows: Floats,
    curve: Floats,
    rank: int,
    bimodal: bool,
    ceiling: float,
    widest: float,
    value: float,
    tolerance: float,
    space: Space,
) -> tuple[float, int, bool]:
    """Integrate along the first of `rank` axes by panels, and along the others by trapezoids.

    `value` is a rough log integral, `ceiling` bounds −Σ log σ, `widest` bounds σ, and `bimodal`
    says if the second mode counts. Returns the log integral, the nodes' count, and if it is
    accurate.
    """
    nodes, modes, _, axes, line, stack, grid = space
    mode, other = modes[0], modes[1]
    # The grid over the second and third axis spans all that the prior does not rule out.
    radius = np.sqrt(2 * max(ceiling - value - np.log(tolerance) + _REACH_MARGIN, 1.0))
    radius += np.sqrt(mode[CENTRE, 0] ** 2 + mode[CENTRE, 1] ** 2 + mode[CENTRE, 2] ** 2)
    narrowest = min(mode[0, 0], min(mode[1, 1], mode[2, 2]))
    half = int(_STRETCH * np.log(1 + 2 * min(radius / narrowest, 1e9) / _STRETCH)) + 1
    coarsest = 0.5
    if bimodal:  # the step must also suit the second mode
        apart = distance(mode, other[CENTRE, 0], other[CENTRE, 1], other[CENTRE, 2])
        wider = np.exp((other[SUMMARY, LOG_VOLUME] - mode[SUMMARY, LOG_VOLUME]) / rank)
        coarsest = min(0.5, wider / np.sqrt(1 + apart / _STRETCH**2))
    # Hermite's rule can overshoot on a spike, which would make every tolerance too loose.
    allowed = min(value, mode[SUMMARY, HEIGHT] + rank * LOG_ROOT_2PI) + np.log(tolerance)
    line[1, 0], line[1, 1], line[1, 2] = axes[0, 0], axes[0, 1], axes[0, 2]
    total, count, step, resolved, before = -np.inf, 0, 1.0, True, 0
    change = np.inf
    for halving in range(16):
        across, down = 2 * half + 1 if rank > 1 else 1, 2 * half + 1 if rank > 2 else 1
        if across * down > _MAX_LINES:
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
                if known or (
                    near < allowed - _SKIP_MARGIN and not (bimodal and step >= coarsest / 2)
                ):
                    new[cell] = near if known else -np.inf
                    continue
            s, t = (i - across // 2) * step / _STRETCH, (k - down // 2) * step / _STRETCH
            for e in range(3):
                line[0, e] = _STRETCH * (np.sinh(s) * axes[1, e] + np.sinh(t) * axes[2, e])
                line[0, e] += mode[CENTRE, e]
            stretch, first = np.log(np.cosh(s) * np.cosh(t)), count
            line_allowed = allowed - stretch - (rank - 1) * 1.5
            part, count, met = integrate_line(
                rows, curve, line, ceiling, widest, line_allowed, tolerance, stack, nodes, count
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
        resolved = resolved and complete and value + np.log(tolerance) > allowed - _MAX_OVERESTIMATE
        if rank == 1 or change < 3 * tolerance:
            return value, count, resolved
        allowed = max(allowed, value + np.log(tolerance) - 1)
        half, step, before = 2 * half, step / 2, down
    return value, count, resolved and change < _ACCEPTABLE
