"""The layouts in which every engine returns its parameters."""

from dataclasses import dataclass, field

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of (β, θ, B), in the data's units.

    Attributes
    ----------
    beta : (draws, coefficients) array
    theta : (draws, columns of σ's basis) array
    random_cov : (draws, effects, effects) array
        Positive semi-definite; it may be singular.
    """

    beta: Floats
    theta: Floats
    random_cov: Floats

    def __len__(self) -> int:
        return len(self.beta)

    def __getitem__(self, which: slice | Ints | Bools) -> "Draws":
        parts = (self.beta, self.theta, self.random_cov)
        return Draws(*(np.ascontiguousarray(part[which]) for part in parts))

    def mean(self) -> "Draws":
        """Return the average as a single draw; it keeps every shape."""
        parts = (self.beta, self.theta, self.random_cov)
        return Draws(*(part.mean(axis=0, keepdims=True) for part in parts))

    def random_root(self) -> Floats:
        """Return R with R Rᵀ = B for each draw, also where B is singular or badly scaled."""
        sd = np.sqrt(np.diagonal(self.random_cov, axis1=1, axis2=2))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(self.random_cov / (unit[:, :, None] * unit[:, None, :]))
        return sd[:, :, None] * vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]


@dataclass(frozen=True, eq=False)
class PointFit:
    """One estimate of (β, θ, B), with the record of how it was reached.

    Attributes
    ----------
    beta : (coefficients,) array
    theta : (columns of σ's basis,) array
    random_cov : (effects, effects) array
    effects : (subjects, effects) array
        The predicted random effects.
    converged : bool
    singular : bool
        Whether `random_cov` has less than full rank.
    history : (iterations,) array
        The quantity that the stopping rule watches, at each iteration.
    message : str
        Why the fit stopped, where it did not converge.
    """

    beta: Floats
    theta: Floats
    random_cov: Floats
    effects: Floats
    converged: bool = True
    singular: bool = False
    history: Floats = field(default_factory=lambda: np.empty(0))
    message: str = ""

    @property
    def draws(self) -> Draws:
        """The estimate as a single draw."""
        return Draws(self.beta[None], self.theta[None], self.random_cov[None])
