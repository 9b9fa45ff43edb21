"""The probabilities of reference quantiles, and their names."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError, check_choice

Probs = str | float | Sequence[float] | Floats

NAMED_PROBS = {
    "who": (0.03, 0.15, 0.5, 0.85, 0.97),
    "cdc": (0.03, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.97),
    "uk90": tuple(ndtr(np.arange(-4, 5) * 2 / 3)),
}
MAX_PROBS = 1000
# Nearer to 0 or 1 than this, 1 − p has few digits left.
_MIN_PROB = 1e-12


def read_probs(probs: Probs) -> Floats:
    """Return a named set's probabilities, or the given ones in their order."""
    if isinstance(probs, str):
        check_choice("probs", probs.lower(), NAMED_PROBS)
        return np.array(NAMED_PROBS[probs.lower()])
    try:
        values = np.atleast_1d(np.asarray(probs, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"probs must be numbers, 'who', 'cdc' or 'uk90', not {probs!r}.") from None
    if values.ndim != 1 or not 1 <= len(values) <= MAX_PROBS:
        raise InputError(f"probs must be a list of 1 to {MAX_PROBS:,} probabilities.")
    for value in values[~((values >= _MIN_PROB) & (values <= 1 - _MIN_PROB))]:
        raise InputError(
            f"probs must lie between 0 and 1, and {value:g} does not. For the 97th centile, "
            "write 0.97."
        )
    return values


def percent(share: float) -> str:
    """Write a share as a percentage that is never rounded to 0 or 100."""
    digits = max(1, -math.floor(math.log10(100 * min(share, 1 - share)) + 1e-6))
    return f"{100 * share:.{digits}f}".rstrip("0").rstrip(".") + "%"


def ordinal(share: float) -> str:
    """Name a centile as printed charts do: 3rd, 50th, 99.6th; the nine UK ones as 2nd or 91st."""
    nine = np.abs(share - read_probs("uk90")[1:-1]).min() < 1e-9
    number = f"{100 * share:.0f}" if nine else percent(share).removesuffix("%")
    if "." in number or number in ("11", "12", "13"):
        return f"{number}th"
    return number + {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
