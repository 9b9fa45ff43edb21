"""One simulated data set, its model, and the quantities by which a fit of it is judged."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.results.bands import Bands
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.parameters import named_draws
from bayes_srgca.study.setting import PROBS, Setting

# The formula holds the true mean if it misses by at most this share, which is rounding error.
_ROUNDING = 1e-9


class Case:
    """Data set number `dataset` of a setting.

    Attributes
    ----------
    model, problem, spec, design
        The model, with knots and boundaries fixed from this data set alone.
    grid : Design
        The setting's grid.
    """

    def __init__(self, setting: Setting, seed: int, dataset: int) -> None:
        self.setting = setting
        data = setting.simulate(seed, dataset)
        parts = setting.formula, data, setting.sigma, setting.priors
        self.model = GrowthModel(*parts, **setting.options)
        self.problem = problem_of(self.model)
        self.spec, self.design = self.problem.spec, self.problem.design
        self.grid = self.spec.rows(setting.grid).design
        self._index = self.grid.index_values(setting.curves["mean"], setting.curves["mean"])
        self._parameters = self._true_parameters(setting.truth.mean_at(data))

    def targets(self) -> pd.DataFrame:
        """Return a row per judged number: parameters, then each curve along the grid.

        ``index`` is where a point stands on σ's axis, and ``level`` is its curve there.
        """
        grid, term = self.setting.grid, self.spec.sigma
        points = [
            ", ".join(f"{name}={value:g}" for name, value in row.items())
            for row in grid.to_dict("records")
        ]
        where = {
            "point": points,
            "axis": term.label or "mean",
            "index": self._index if term.label else self.setting.curves["mean"],
            "level": np.array(term.by.names)[self.grid.level] if term.by else "",
        }
        parameters = {"quantity": list(self._parameters), "truth": list(self._parameters.values())}
        parts = [pd.DataFrame(parameters | {"point": "", "axis": "", "index": np.nan, "level": ""})]
        parts += [
            pd.DataFrame({"quantity": name, "truth": values} | where)
            for name, values in self.setting.curves.items()
        ]
        return pd.concat(parts, ignore_index=True)

    def measure(self, draws: Draws, bands: Bands, grid: Design | None = None) -> Floats:
        """Return the estimate, SE and band of each target; shape (targets, 4)."""
        grid = grid or self.grid
        sigma = sigma_draws(grid.sigma, draws.theta, self._index, grid.level)
        # The naive fit lacks the model's further blocks, none of which is judged.
        blank = {k: np.zeros((len(draws), *size)) for k, size in self.spec.block_shapes.items()}
        sized = Draws.of(blank | {"beta": draws.beta, "random_cov": draws.random_cov})
        parameters = named_draws(self.spec, sized)[list(self._parameters)].to_numpy()
        quantiles = Reference(grid, draws).quantiles(ndtri(PROBS)).transpose(0, 2, 1)
        return np.vstack(
            [
                bands(np.hstack([parameters, draws.beta @ grid.x.T, sigma])),
                bands(quantiles, "lower median").reshape(-1, 4),
            ]
        )

    def linear_targets(self) -> Floats:
        """Return the weights on β of each target, or NaN if it is not β's; (targets, len(β))."""
        names = self.spec.fixed.names
        rows = len(self._parameters) + len(self.grid.x) * len(self.setting.curves)
        weights = np.full((rows, len(names)), np.nan)
        if names[0] in self._parameters:
            weights[: len(names)] = np.eye(len(names))
        weights[len(self._parameters) :][: len(self.grid.x)] = self.grid.x
        return weights

    def _true_parameters(self, mean: Floats) -> dict[str, float]:
        """β has a true value only if the formula holds the true mean with no spline."""
        spec, truth, x = self.spec, self.setting.truth, self.design.x
        values = {}
        if not spec.fixed.splines:
            rows, means = np.vstack([x, self.grid.x]), np.r_[mean, self.setting.curves["mean"]]
            beta = np.linalg.lstsq(rows, means)[0]
            if np.abs(rows @ beta - means).max() <= _ROUNDING * np.abs(means).max():
                values = {
                    name: float(f"{value:.12g}")
                    for name, value in zip(spec.fixed.names, beta, strict=True)
                }
        if set(truth.random_sd) <= set(spec.random.names):
            for name in spec.random.names:
                values[f"sd({name}|{spec.subject})"] = truth.random_sd.get(name, 0.0)
        return values
