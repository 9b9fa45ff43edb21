"""The methods that a study compares."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.engines.bootstrap import STATUS, run_bootstrap
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.irls.sandwich import sandwich_covariance
from bayes_srgca.engines.ml.fit import fit_ml
from bayes_srgca.errors import recording
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.model import GrowthModel
from bayes_srgca.results.bands import Bands
from bayes_srgca.study.case import Case

LEVEL = 0.95
#: A normal interval at `LEVEL` reaches this many standard errors to each side.
CRITICAL_Z = float(ndtri((1 + LEVEL) / 2))

_AROUND_ESTIMATE = Bands(LEVEL, point_first=True)
_CREDIBLE = Bands(LEVEL, point_first=False)


class MethodResult(NamedTuple):
    """What one method made of one data set.

    Attributes
    ----------
    values : (targets, 4) array
        The estimate, SE and band of each target; empty if the fit failed.
    problem : str
        Why the fit failed, or failed its convergence check.
    lost : int
        The refits that failed or did not converge.
    """

    values: Floats
    problem: str = ""
    lost: int = 0


def _naive(case: Case, seed: int) -> MethodResult:
    pilot = case.problem.pilot
    values = case.measure(pilot.draws, _AROUND_ESTIMATE, case.grid.with_normal_errors())
    if case.design.curves["beta"].penalties:  # the sandwich knows nothing of smoothing
        return MethodResult(values, pilot.message)
    weights = case.linear_targets()
    se = np.sqrt(((weights @ sandwich_covariance(case.design, pilot)) * weights).sum(axis=1))
    values[:, 1:] = np.c_[se, values[:, 0] - CRITICAL_Z * se, values[:, 0] + CRITICAL_Z * se]
    return MethodResult(values, pilot.message)


def _bootstrapped(
    fitter: Callable[[Design], PointFit], case: Case, seed: int, refits: int
) -> MethodResult:
    fit = fitter(case.design)
    draws, lost = fit.draws, 0
    if refits:
        with joblib.parallel_config(backend="sequential"):  # the study has the workers already
            copies, status = run_bootstrap(case.design, fit, fitter, refits, seed, 1, False)
        copies = copies[status <= STATUS.index("singular")]
        lost = refits - len(copies)
        draws = Draws.join([draws, copies])
    return MethodResult(case.measure(draws, _AROUND_ESTIMATE), fit.message, lost)


def _sampled(
    sampler: Callable[..., Posterior], case: Case, seed: int, **options: Any
) -> MethodResult:
    with recording(quiet=True):  # a study counts the fits that did not converge
        fit = sampler(case.model, seed=seed, **options)
    problem = "" if fit.converged else " ".join(fit.state.warnings)
    return MethodResult(case.measure(fit.draws, _CREDIBLE), problem)


#: Each takes a case, a seed, and its options by name.
METHODS: dict[str, Callable[..., MethodResult]] = {
    "naive": _naive,
    "irls": partial(_bootstrapped, fit_irls),
    "ml": partial(_bootstrapped, fit_ml),
    "posterior": partial(_sampled, GrowthModel.sample, cores=1, progress=False),
    "approximate": partial(_sampled, GrowthModel.approximate),
}
