"""The parametric bootstrap: Algorithm 2 of Jiao, Song, Xue and Yan (2024).

A survey's bootstrap resamples its clusters instead, since the model does not describe its design.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import joblib
import numpy as np
from numpy.typing import NDArray

from bayes_srgca._runtime.progress import progress_bar
from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.density import SITE_CURVES
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.simulate import Simulator, simulator
from bayes_srgca.core.sites import prior_sds
from bayes_srgca.engines.irls.rounds import fit_irls, irls_solver
from bayes_srgca.engines.ml.fit import fit_ml
from bayes_srgca.errors import InputError

STATUS = ("converged", "singular", "not converged", "failed")

# A running thread cannot be interrupted, so a batch is a small fraction of a second's work.
_ROWS_PER_BATCH = 100_000
# A backend that returns all its results at once gets this many batches at a time, for the bar.
_BATCHES_PER_LIST = 256
# An IRLS refit is done once a round moves it by this share of a mean's standard error, σ/√rows.
# That is far below the Monte Carlo error of any bootstrap.
_IRLS_TOLERANCE = 0.001
# In standard errors. With this bias a 95% percentile interval covers 83%, as it doubles the bias.
_MAX_BIAS = 0.5
# With fewer degrees of freedom, ±1.96 standard errors cover under 91% of Student's t.
_MIN_SURVEY_DF = 8
# The bias check needs enough refits for a standard error, and more than these add only time.
_BIAS_MIN_REFITS, _BIAS_MAX_REFITS, _BIAS_MAX_ROWS = 20, 2000, 500


def run_bootstrap(
    design: Design,
    fit: PointFit,
    refit: Callable[[Design], PointFit],
    n: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Draws, NDArray[np.int8]]:
    """Simulate `n` responses from `fit`, and refit each with the design's knots.

    ML starts each refit from `fit`. Replicate i draws from stream i of `seed`, so neither `n`,
    `n_jobs` nor the backend changes it. The work runs on threads, unless
    ``joblib.parallel_config`` names another backend.

    Returns
    -------
    draws : Draws
        All `n` refits; NaN where one failed.
    status : (n,) array
        Each refit's index into `STATUS`.
    """
    if (survey := design.observations.survey) and survey.df < _MIN_SURVEY_DF:
        raise InputError(
            f"The design has {survey.df} degrees of freedom, and under {_MIN_SURVEY_DF} resampling "
            "its clusters gives bands that are far too narrow. Use approximate() or sample(), "
            "which allow for that."
        )
    size = min(max(_ROWS_PER_BATCH // len(design.y), 1), 100) if refit is fit_irls else 1
    batches = [range(start, min(start + size, n)) for start in range(0, n, size)]
    # Dask would scatter arrays passed as arguments, and lose them with the worker that held them.
    task = joblib.delayed(_BootstrapJob(design, fit, refit, seed).run)
    # joblib forgets a configured n_jobs where a preference for threads changes its backend.
    backend, configured = joblib.parallel.get_active_backend()
    streams = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(
        n_jobs or configured, prefer="threads", return_as="generator" if streams else "list"
    )
    chunk, parts = len(batches) if streams else _BATCHES_PER_LIST, []
    with progress_bar(n, "bootstrap", progress) as bar, nullcontext() if streams else parallel:
        for first in range(0, len(batches), chunk):
            for part in parallel(task(batch) for batch in batches[first : first + chunk]):
                parts.append(part)
                bar.update(len(part[1]))
    draws, status = zip(*parts, strict=True)
    return Draws.join(draws), np.concatenate(status)


def bias_problems(design: Design, estimate: Draws, refits: Draws) -> list[str]:
    """Return a warning's text if the usable `refits` lie to one side of the estimated mean.

    That happens to IRLS where σ follows the conditional mean and subjects have few visits: a
    row's own error moves its predicted effect, and so its weight.
    """
    if len(refits) < _BIAS_MIN_REFITS:
        return []
    x = design.x[:: -(-len(design.y) // _BIAS_MAX_ROWS)]
    moves = (refits.beta[:_BIAS_MAX_REFITS] - estimate.beta) @ x.T
    se = moves.std(axis=0, ddof=1)
    shifts = (moves / np.where(se > 0, se, np.inf)).mean(axis=1)
    shift = shifts.mean()
    if abs(shift) < _MAX_BIAS + 2 * shifts.std() / math.sqrt(len(shifts)):
        return []
    return [
        f"The refits' mean curves lie {abs(shift):.1f} standard errors "
        f"{'above' if shift > 0 else 'below'} the estimate on average. The estimate is probably "
        "biased the same way, and its bands cover less than they state. Prefer sample()."
    ]


@dataclass(frozen=True, eq=False)
class _BootstrapJob:
    """A bootstrap's work. It is prepared where it runs, and threads share what is prepared."""

    design: Design
    fit: PointFit
    refit: Callable[[Design], PointFit]
    seed: int

    @cached_property
    def _simulate(self) -> Simulator:
        return simulator(self.design, self.fit.draws)

    @cached_property
    def _solve(self) -> Callable[[Floats], PointFit]:
        design, refit = self.design, self.refit
        if refit is fit_irls:
            return irls_solver(design, _IRLS_TOLERANCE / math.sqrt(len(design.y)))
        if refit is fit_ml:
            return lambda y: fit_ml(design.with_y(y), self.fit)
        return lambda y: refit(design.with_y(y))

    def _replicate(self, rng: np.random.Generator) -> PointFit:
        design, fit, observations = self.design, self.fit, self.design.observations
        if observations.survey is not None:
            resampled = replace(observations, survey=observations.survey.resampled(rng))
            return fit_ml(design.with_observations(resampled), fit)
        if not design.has_sites:
            return self._solve(_checked(self._simulate(rng)))
        # The sites are a sample too, so their effects are drawn anew.
        sites = {name: rng.normal(0, prior_sds(design, fit.draws, name)[0]) for name in SITE_CURVES}
        truth = replace(fit, others=dict(fit.others) | sites)
        copy = fit_ml(design.with_y(_checked(simulator(design, truth.draws)(rng))), truth)
        errors = {name: copy.others[name] - sites[name] + fit.others[name] for name in sites}
        return replace(copy, others=dict(copy.others) | errors)

    def run(self, batch: range) -> tuple[Draws, NDArray[np.int8]]:
        """Return the replicates in `batch`, and their status."""
        draws = self.fit.draws.map(lambda values: np.full((len(batch), *values.shape[1:]), np.nan))
        blocks, status = draws.blocks, np.zeros(len(batch), dtype=np.int8)
        for at, replicate in enumerate(batch):
            rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(replicate,)))
            try:
                copy = self._replicate(rng)
            except (ArithmeticError, np.linalg.LinAlgError, InputError):
                continue
            for name, values in blocks.items():
                values[at] = copy.others[name] if name in copy.others else getattr(copy, name)
            outcome = "singular" if copy.singular else "converged"
            status[at] = STATUS.index(outcome if copy.converged else "not converged")
        failed = ~draws.finite
        status[failed] = STATUS.index("failed")
        for values in blocks.values():
            values[failed] = np.nan
        return draws, status


def _checked(y: Floats) -> Floats:
    if np.isnan(y).any():
        raise ArithmeticError("The family's range held no value for a subject.")
    return y
