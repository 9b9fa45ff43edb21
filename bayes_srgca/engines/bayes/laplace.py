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


def normal_draws(
    design: Design, count: int, rng: np.random.Generator
) -> tuple[dict[str, Floats], list[str]]:
    """Return draws by block, and a message if they cannot be trusted."""
    fit = find_mode(design)
    draws, chart = (
        approximate_draws(design, fit.draws, count, rng),
        objectives(design, fit.draws)[0],
    )
    mode, cause = chart.pack(fit.draws), f"The search for the mode did not converge: {fit.message}."
    (height, slope), information = chart.evaluate(mode), chart.information(mode)

    def misses(at: int) -> bool:
        move = chart.pack(draws[at : at + 1]) - mode
        move[chart.places["root"]] = 0.0  # whose sign is arbitrary
        fall = move @ information @ move / 2
        miss = chart.evaluate(mode + move)[0] - (height + slope @ move - fall)
        return not abs(miss) <= 1 + _MAX_MISS * fall

    if fit.converged:
        # A mixture's empty side parts are never normal, and its limits have a doubt of their own.
        checked = 0 if design.family.mixed else _CHECKED_DRAWS
        if not any(map(misses, np.linspace(0, count - 1, checked).astype(int))):
            return draws.blocks, []
        cause = "The likelihood is far from normal about its mode."
    return draws.blocks, [
        f"{cause} approximate() cannot correct that for this model, so do not rely on its bands. "
        'Use fit("ml").bootstrap(), or a simpler model.'
    ]
