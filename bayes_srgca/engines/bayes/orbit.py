"""The transitions of NUTS (Hoffman and Gelman 2014), with steps that adapt along each orbit.

In the whitened coordinates z the posterior is near standard normal. A step follows that normal's
orbit exactly, which is a rotation of z and its momentum, and is kicked by the rest of the gradient.
So its error comes only from what is not normal, and hardly grows with the number of coordinates.

A step whose error in energy is too large is cut into 2, 4, 8, ... parts, as in WALNUTS
(arXiv:2506.18746). That carries a chain through a funnel without slowing it elsewhere. The way back
must need as many parts, or else the orbit ends there, which keeps the chain reversible. A step
diverges if no number of parts will do.
"""

import math

import numpy as np

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import copy_rows
from bayes_srgca.engines.bayes.tape.program import run_gradient

#: The rows of a point on an orbit.
WHITE, MOMENTUM, POSITION, GRADIENT, _KICK = ROWS = range(5)
#: What is recorded of a transition, under the names that ArviZ looks for.
STATISTICS = ("lp", "energy", "tree_depth", "n_steps", "acceptance_rate", "diverging")
_LP, _ENERGY, _DEPTH, _STEPS, _ACCEPTANCE, _DIVERGING = range(6)
_MAX_ERROR = 1.0  # in energy, over one step
_MAX_PARTS = 1024

#: The tape's code, and a centre, scales and a symmetric matrix for the first few coordinates:
#: position = centre + scales·(matrix @ z).
Target = tuple[Ints, Floats, Floats, Floats]


@subroutine
def _mix(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(matrix), len(vector)):
        out[i] = vector[i]
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(matrix)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@subroutine
def _kinetic(point: Floats) -> float:
    total = 0.0
    for i in range(point.shape[1]):
        total += point[MOMENTUM, i] ** 2
    return total / 2


@kernel
def _advance(target: Target, source: Floats, point: Floats, step: float, parts: int) -> float:
    """Take one `step` in equal `parts`, from `source` to `point`; return the energy there."""
    (code, centre, scales, matrix), size = target, point.shape[1]
    half, cos, sin = step / parts / 2, math.cos(step / parts), math.sin(step / parts)
    copy_rows(source, point)
    z, p, at, gradient, kick = point[0], point[1], point[2], point[3], point[4]
    log_density = 0.0
    for _ in range(parts):
        for i in range(size):
            kicked = p[i] + half * kick[i]
            z[i], p[i] = cos * z[i] + sin * kicked, cos * kicked - sin * z[i]
        _mix(matrix, z, at)
        for i in range(size):
            at[i] = centre[i] + scales[i] * at[i]
        log_density = run_gradient(code, at, gradient)
        if log_density == -math.inf:
            return math.inf
        for i in range(size):
            gradient[i] *= scales[i]
        _mix(matrix, gradient, kick)
        for i in range(size):
            gradient[i] /= scales[i]
            kick[i] += z[i]
            p[i] += half * kick[i]
    return _kinetic(point) - log_density


@subroutine
def _turns(orbit: Floats, first: int, last: int) -> bool:
    """Whether the stretch between two places on the `orbit` has begun to turn back."""
    a, b = orbit[min(first, last)], orbit[max(first, last)]
    left = right = 0.0
    for i in range(a.shape[1]):
        gap = b[WHITE, i] - a[WHITE, i]
        left, right = left + gap * a[MOMENTUM, i], right + gap * b[MOMENTUM, i]
    return left < 0 or right < 0


@kernel
def transitions(
    target: Target,
    state: Floats,
    steps: Floats,
    momenta: Floats,
    uniforms: Floats,
    orbit: Floats,
    visited: Floats,
    found: Floats,
) -> None:
    """Move the point `state` once for each of `steps`; write each point, and its `STATISTICS`.

    `uniforms` is (transitions, the greatest depth, 3), and `found` starts at zero. The `orbit` has
    room for the points of the deepest tree, where a negative place counts from its end.
    """
    energies = np.empty(len(orbit))
    potential = _advance(target, state, orbit[0], 0.0, 1) - _kinetic(state)
    copy_rows(orbit[0], state)
    for t in range(len(steps)):
        for i in range(state.shape[1]):
            state[MOMENTUM, i] = momenta[t, i]
        copy_rows(state, orbit[0])
        start = energies[0] = potential + _kinetic(state)
        stats, spare, weight = found[t], visited[t], 1.0
        low = high = chosen = taken = 0
        going = True
        for depth in range(uniforms.shape[1]):
            sign, length = 1 if uniforms[t, depth, 0] < 0.5 else -1, 1 << depth
            end, step, added = high if sign > 0 else low, sign * steps[t], 0.0
            for count in range(1, length + 1):
                here, parts = end + sign * count, 1
                before, point, energy = energies[here - sign], orbit[here], math.inf
                while parts <= _MAX_PARTS:
                    energy = _advance(target, orbit[here - sign], point, step, parts)
                    stats[_STEPS] += parts
                    if parts == 1:
                        stats[_ACCEPTANCE] += math.exp(-abs(energy - before))
                    if abs(energy - before) <= _MAX_ERROR:
                        break
                    parts *= 2
                going, taken = parts <= _MAX_PARTS, taken + 1
                stats[_DIVERGING] = not going
                while going and parts > 1:
                    parts //= 2
                    going = abs(_advance(target, point, spare, -step, parts) - energy) > _MAX_ERROR
                    stats[_STEPS] += parts
                energies[here], added = energy, added + math.exp(start - energy)
                # Check each subtree that ends here, and each of its halves with the next point.
                # After the last point, the whole tree is one of them, but is kept if it turns.
                half = 1
                while going and (count % (2 * half) == 0 or count == length == half):
                    first, middle = here - sign * (2 * half - 1), here - sign * half
                    turns = _turns(orbit, first, here) or _turns(orbit, middle, here)
                    if turns or _turns(orbit, first, middle + sign):
                        going, stats[_DEPTH] = False, stats[_DEPTH] + (half == length)
                    half *= 2
                if not going:
                    break
            stats[_DEPTH] += going
            if stats[_DEPTH] > depth and uniforms[t, depth, 1] * weight < added:
                left, chosen = uniforms[t, depth, 2] * added, end
                while left >= 0 and chosen != end + sign * length:
                    chosen += sign
                    left -= math.exp(start - energies[chosen])
            if not going:
                break
            low, high = min(low, end + sign * length), max(high, end + sign * length)
            weight += added
        copy_rows(orbit[chosen], state)
        copy_rows(state, visited[t])
        potential = energies[chosen] - _kinetic(state)
        stats[_LP], stats[_ENERGY] = -potential, energies[chosen]
        stats[_ACCEPTANCE] /= taken
