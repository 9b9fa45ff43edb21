"""A map of the line on itself that evens out a skewed posterior.

It passes through zero with a slope of one, and its slopes far to the left and right are 1 ∓ `bend`.
The `knee` is the width of the turn between them.
"""

from typing import Any

import numpy as np


def bent(xp: Any, u: Any, bend: Any, knee: float) -> tuple[Any, Any]:
    """Return the map at `u`, and the log of its slope."""
    if not np.any(bend):
        return u, np.zeros(np.shape(bend))
    radius = xp.sqrt(u * u + knee**2)
    return u + (radius - knee) * bend, xp.log(u / radius * bend + 1)
