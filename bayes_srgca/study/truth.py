"""The model that makes a study's data. It shares no numerics with the models that are judged."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.build import MAX_EFFECTS
from bayes_srgca.errors import InputError, suggest
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.study import entries

#: The names by which the true σ reads the true means.
MEANS = ("mean", "marginal_mean", "conditional_mean")
_NODES = np.linspace(-8, 8, 2001)


@dataclass(frozen=True)
class Truth:
    """y = mean + Σ effect·b + σ·e on the model's scale, with normal b and e.

    Attributes
    ----------
    mean, sigma : Expression
    random_sd : dict
        The SD of each b, by the name of its effect: ``Intercept``, or arithmetic on columns.
    correlation : float
        That of every pair of effects.
    """

    mean: Expression
    sigma: Expression
    random_sd: dict[str, float]
    correlation: float

    def draw(self, rows: pd.DataFrame, subject: Ints, rng: np.random.Generator) -> Floats:
        """Return a response for each row, given its subject's number."""
        effects = rng.standard_normal((subject[-1] + 1, len(self.random_sd)))
        shift = (self._loadings(rows) * effects[subject]).sum(axis=1)
        noise = self.sigma_at(rows, shift) * rng.standard_normal(len(rows))
        return self.mean_at(rows) + shift + noise

    def mean_at(self, rows: pd.DataFrame) -> Floats:
        """Return the population mean."""
        return _finite(self.mean, _arrays(rows), len(rows))

    def sigma_at(self, rows: pd.DataFrame, shift: Floats | float = 0.0) -> Floats:
        """Return σ, for subjects whose means lie `shift` above the population's."""
        sigma = _finite(self.sigma, self._with_means(rows, shift), len(rows))
        if sigma.min() <= 0:
            raise InputError(
                f"The true σ, {self.sigma.text}, falls to {sigma.min():g}. It must stay above zero."
            )
        return sigma

    def quantile_at(self, rows: pd.DataFrame, prob: float) -> Floats:
        """Return the quantile for a new subject, by the trapezoid rule over z·b."""
        shift = np.linalg.norm(self._loadings(rows), axis=1) * _NODES[:, None]
        centres = self.mean_at(rows) + shift
        # Far in the tails of b, where no data set reaches, σ's formula may cease to be positive.
        sigmas = np.fmax(self.sigma(self._with_means(rows, shift)) + 0 * shift, 1e-100)
        weights = np.exp(-(_NODES**2) / 2)

        def excess(y: float, centre: Floats, sigma: Floats) -> float:
            return np.average(ndtr((y - centre) / sigma), weights=weights) - prob

        roots = []
        for centre, sigma in zip(centres.T, sigmas.T, strict=True):
            low, high = (centre - 9 * sigma).min(), (centre + 9 * sigma).max()
            roots.append(brentq(excess, low, high, (centre, sigma), xtol=1e-12 * (high - low)))
        return np.array(roots)

    def _loadings(self, rows: pd.DataFrame) -> Floats:
        """Return what multiplies independent standard normal effects; shape (rows, effects)."""
        columns = _arrays(rows) | {"Intercept": np.ones(len(rows))}
        scaled = [
            sd * _finite(Expression(name), columns, len(rows))
            for name, sd in self.random_sd.items()
        ]
        correlation = np.where(np.eye(len(scaled)), 1.0, self.correlation)
        return np.reshape(scaled, (-1, len(rows))).T @ np.linalg.cholesky(correlation)

    def _with_means(self, rows: pd.DataFrame, shift: Floats | float) -> dict[str, Floats]:
        mean = self.mean_at(rows)
        return _arrays(rows) | dict(zip(MEANS, (mean, mean, mean + shift), strict=True))


def read_truth(entry: object, columns: Collection[str]) -> Truth:
    """Read the table ``[truth]``, whose expressions may use `columns`."""
    keys = ("mean", "sigma", "random_sd", "correlation")
    given = entries.table("truth", entry, keys, needed=keys[:2])
    effects = entries.table("truth.random_sd", given.get("random_sd", {}))
    if len(effects) > MAX_EFFECTS:
        raise InputError(f"truth.random_sd has {len(effects)} effects; the limit is {MAX_EFFECTS}.")
    random_sd = {
        _expression("truth.random_sd", name, [*columns, "Intercept"]).text: entries.number(
            f"truth.random_sd.{name}", sd, 0
        )
        for name, sd in effects.items()
    }
    # Equal correlations of k effects are positive definite only above −1/(k − 1).
    least = -0.499 if len(effects) == 3 else -0.999
    means = MEANS[1:] if effects else MEANS  # with random effects, "mean" could be either
    return Truth(
        _expression("truth.mean", given["mean"], columns),
        _expression("truth.sigma", given["sigma"], [*columns, *means]),
        random_sd,
        entries.number("truth.correlation", given.get("correlation", 0), least, 0.999),
    )


def _expression(name: str, value: object, known: Collection[str]) -> Expression:
    expression = Expression(value if isinstance(value, str) else str(entries.number(name, value)))
    for column in expression.columns:
        if column not in known:
            raise InputError(f"{name} cannot use {column!r}. {suggest(column, known)}")
    return expression


def _arrays(rows: pd.DataFrame) -> dict[str, Floats]:
    return dict(zip(rows.columns, rows.to_numpy(float).T, strict=True))


def _finite(expression: Expression, columns: dict[str, Floats], count: int) -> Floats:
    values = expression(columns) + np.zeros(count)
    if not np.isfinite(values).all():
        raise InputError(
            f"The truth {expression.text} is not finite for all values of its columns."
        )
    return values
