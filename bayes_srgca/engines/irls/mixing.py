"""Anderson's acceleration of a fixed-point iteration, with a fallback on plain rounds."""

import math
from typing import NamedTuple

import numpy as np

from bayes_srgca._runtime.jit import pasted, subroutine
from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import add_scaled, assign, dot, minimise_quadratic

SLOTS = 5  # the newest round, and the earlier ones that are mixed with it
_PATIENCE = 8  # rounds without progress before mixing is suspended
_PLAIN_ROUNDS = 25  # for which it is then suspended
# A round makes progress if its move is below this share of the least so far.
_PROGRESS = 0.9
# While plain rounds keep their direction, the stride grows by this factor, up to this limit.
_STRIDE_GROWTH, _MAX_STRIDE = 1.3, 50.0


class MixingState(NamedTuple):
    """How the next point is chosen.

    Attributes
    ----------
    kept : int
        The number of rounds to mix.
    stride : float
        The multiple of a plain round's move that is taken.
    best : float
        The least move so far.
    stalled : int
        The rounds since that fell.
    """

    kept: int
    stride: float
    best: float
    stalled: int


@subroutine
def next_mixing(state: MixingState, history: Floats, moves: Floats, done: int) -> MixingState:
    """Adapt to round `done`, given the lengths of all rounds' moves and the last `moves`."""
    kept, stride, best, stalled = state
    change, stalled = history[done], stalled + 1
    if stalled <= _PATIENCE:
        if change < _PROGRESS * best:
            best, stalled = change, 0
        rose = done > 0 and change > history[done - 1]
        return MixingState(1 if rose else min(kept + 1, SLOTS), stride, best, stalled)
    if stalled <= _PATIENCE + _PLAIN_ROUNDS:
        # Mixing can be caught where the move is least but not zero. Follow the rounds
        # themselves for a while: faster while they keep their direction, slower if they turn.
        onward = dot(moves[done % SLOTS], moves[(done - 1) % SLOTS]) > 0
        return MixingState(
            1, min(_STRIDE_GROWTH * stride, _MAX_STRIDE) if onward else stride / 2, best, stalled
        )
    return MixingState(1, min(max(stride, 0.1), 1.0), math.inf, 0)


@pasted
def mix(moves: Floats, images: Floats, done: int, kept: int, point: Floats) -> None:
    """Mix the last `kept` images into `point`, by the weights that make their mixed move least."""
    older, newest = kept - 1, moves[done % SLOTS]
    gram, gradient = np.zeros((older, older)), np.zeros(older)
    shares, unbounded = np.zeros(older), np.zeros(older)
    square = dot(newest, newest)
    for j in range(older):
        move = moves[(done - 1 - j) % SLOTS]
        gradient[j], unbounded[j] = dot(move, newest) - square, -math.inf
        for k in range(j + 1):
            value = dot(move, moves[(done - 1 - k) % SLOTS]) - gradient[j] - gradient[k] - square
            gram[j, k] = gram[k, j] = value
        gram[j, j] *= 1 + 1e-8
    minimise_quadratic(gram, gradient, unbounded, shares)
    assign(point, images[done % SLOTS])
    for j in range(older):
        add_scaled(point, shares[j], images[(done - 1 - j) % SLOTS])
        add_scaled(point, -shares[j], images[done % SLOTS])
