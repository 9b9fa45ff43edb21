"""The differences that measure how rough a spline is."""

import numpy as np
from scipy.interpolate import BSpline

from bayes_srgca._types import Floats
from bayes_srgca.splines.piecewise import Piecewise

# Below this share of a row's largest, an entry is rounding error. As a zero, it costs nothing.
_ROUNDING = 1e-11


def differences(pieces: Piecewise, order: int) -> Floats:
    """Return rows that turn a curve's coefficients into differences of its B-spline coefficients.

    They depend on the curve alone, and so are the same for every shape's columns. First
    differences vanish for a constant. Second ones are divided, so that they vanish for a straight
    line at any knots, and then multiplied by the local spacing, which frees them of x's unit.
    """
    degree = pieces.coef.shape[1] - 1
    knots = np.pad(pieces.breaks, degree, mode="edge")
    sites = np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")  # Greville's abscissae
    sites = np.clip(sites, knots[0], knots[-1])
    splines = BSpline.design_matrix(sites, knots, degree).toarray()
    steps = np.diff(np.linalg.solve(splines, pieces(sites)), axis=0)
    if order == 2:
        gaps = np.diff(sites)[:, None]
        steps = np.diff(steps / gaps, axis=0) * np.sqrt(gaps[1:] * gaps[:-1])
    return steps * (np.abs(steps) > _ROUNDING * np.abs(steps).max(axis=1, keepdims=True))
