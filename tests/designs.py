"""Shortcuts for the tests that work on a design's arrays."""

from dataclasses import replace

import numpy as np

from bayes_srgca.core.curves import Predictor, Term
from bayes_srgca.core.observations import Observations


def with_y(design, y, **changes):
    return replace(design, observations=Observations(y), **changes)


def signed(nonnegative):
    """Return the paper's kind of mean, in which some coefficients are at least zero."""
    return Predictor([Term(np.where(nonnegative, 0.0, -np.inf))])
