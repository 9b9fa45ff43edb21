"""The mixed model with a constant σ, and the change of units that the kernels work in."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import standard_axes
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.irls.weighted import fit_weighted

#: The least residual variance, as a share of that of least squares: a perfect fit has no maximum.
MIN_VARIANCE = 1e-12
# Squared lengths of the last step in B, in standard errors: the fit stops at the first, and counts
# as converged below the second.
_TOLERANCE, _CONVERGED = 1e-10, 1e-5
# A residual sum of squares below this share of y's is rounding error.
_ROUNDING = 1e-28


@dataclass(frozen=True, eq=False)
class StandardResponse:
    """A response as the kernels take it: y = X·`shift` + `unit`·`values`.

    Attributes
    ----------
    values : (rows,) array
        The least-squares residual, with a mean square of one.
    shift : (coefficients,) array
        The least-squares coefficients of the standardised X.
    fitted : (rows,) array
        The least-squares fit, in y's units.
    unit : float
    lower : (coefficients,) array
        The bounds on the kernels' β that keep the signs.
    """

    values: Floats
    shift: Floats
    fitted: Floats
    unit: float
    lower: Floats


class Standardised:
    """A design's columns, freed of their units and origins once for any number of responses.

    Z and the unconstrained columns of X become orthonormal. A constrained column is only
    scaled and cleared of the unconstrained ones, so its coefficient keeps its sign.

    Attributes
    ----------
    columns : (effects + coefficients, rows) array
        The standardised Z and X.
    to_beta : (coefficients, coefficients) array
        ``x @ to_beta`` is the standardised X, with the unconstrained columns first.
    to_effects : (effects, effects) array
        ``z @ to_effects`` is the standardised Z.
    """

    def __init__(self, design: Design) -> None:
        rows, p = design.x.shape
        free = p - int(design.nonnegative.sum())
        self.to_beta = standard_axes(design.x, design.nonnegative)
        self.to_effects = standard_axes(design.z, np.full(design.n_effects, False))
        self.columns = np.empty((design.n_effects + p, rows))
        self._x = self.columns[design.n_effects :]
        np.matmul(self.to_effects.T, design.z.T, out=self.columns[: design.n_effects])
        np.matmul(self.to_beta.T, design.x.T, out=self._x)
        self._solver = np.linalg.pinv(self._x @ self._x.T, hermitian=True)
        self._bounds = np.where(np.arange(p) < free, -np.inf, 0.0)
        self._subjects = design.n_subjects

    def response(self, y: Floats) -> StandardResponse:
        """Standardise `y`, so that sums of squares lose no digits to its level or trend."""
        shift = self._solver @ (self._x @ y)
        fitted = shift @ self._x
        residual = y - fitted
        unit = math.sqrt(max(residual @ residual, _ROUNDING * (y @ y)) / len(y)) or 1.0
        residual /= unit
        shift /= unit
        return StandardResponse(residual, shift, fitted, unit, self._bounds - shift)

    def restore(
        self, response: StandardResponse, beta: Floats, cov: Floats, effects: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return β, B and the (subjects, effects) predictions in the data's units."""
        back = self.to_effects * response.unit
        random_cov = back @ cov.reshape(back.shape) @ back.T
        return (
            self.to_beta @ (beta + response.shift) * response.unit,
            (random_cov + random_cov.T) / 2,
            effects.reshape(len(back), self._subjects).T @ back.T,
        )


def fit_constant(design: Design) -> PointFit:
    """Fit the model with one σ for all rows by maximum likelihood, whatever the design's σ.

    Returns
    -------
    PointFit
        Its θ is ``[σ]``, which stays above zero even for a perfect fit.
    """
    standardised = Standardised(design)
    response = standardised.response(design.y)
    beta, cov = np.maximum(response.lower, 0.0), np.eye(design.n_effects).ravel()
    effects = np.zeros(design.n_effects * design.n_subjects)
    variance, size, singular = fit_weighted(
        standardised.columns,
        response.values,
        np.ones(len(design.y)),
        design.starts.copy(),  # a read-only array would be compiled for anew
        response.lower,
        MIN_VARIANCE,
        _TOLERANCE,
        beta,
        cov,
        effects,
    )
    beta, random_cov, effects = standardised.restore(response, beta, variance * cov, effects)
    converged = size < _CONVERGED
    return PointFit(
        beta,
        np.array([response.unit * np.sqrt(variance)]),
        random_cov,
        effects,
        converged=converged,
        singular=singular,
        history=np.array([np.sqrt(size)]),
        message="" if converged else "the covariance of the random effects was still moving",
    )
