"""The normal approximation at the mode, held against the likelihood."""

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.engines.ml.curvature import approximate_draws
from bayes_srgca.engines.ml.fit import find_mode
from bayes_srgca.engines.ml.stages import objectives

_CHECKED_DRAWS = 10
#: At a draw, the log-likelihood may miss its quadratic by 1 plus this share of that one's fall.
_MAX_MISS = 0.25


def normal_draws(design: Design, count: int, rng: np.random.Generator) -> dict[str, Floats] | None:
    """Return draws by block, unless there is no mode or the likelihood is far from normal there."""
    fit = find_mode(design)
    if not fit.converged:
        return None
    draws = approximate_draws(design, fit.draws, count, rng)
    chart = objectives(design, fit.draws)[0]
    mode = chart.pack(fit.draws)
    (height, slope), information = chart.evaluate(mode), chart.information(mode)

    def misses(at: int) -> bool:
        move = chart.pack(draws[at : at + 1]) - mode
        move[chart.places["root"]] = 0.0  # whose sign is arbitrary
        fall = move @ information @ move / 2
        miss = chart.evaluate(mode + move)[0] - (height + slope @ move - fall)
        return not abs(miss) <= 1 + _MAX_MISS * fall

    # A mixture's empty side parts are never normal, and its limits have a doubt of their own.
    checked = np.linspace(0, count - 1, _CHECKED_DRAWS * design.family.regular).astype(int)
    return None if any(map(misses, checked)) else draws.blocks
