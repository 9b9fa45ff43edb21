"""The methods that a study compares."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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
    values = case.measure(case.pilot.draws, _AROUND_ESTIMATE, case.grid.with_normal_errors())
    if case.design.curves["beta"].penalties:  # the sandwich knows nothing of smoothing
        return MethodResult(values, case.pilot.message)
    weights = case.linear_targets()
    se = np.sqrt(((weights @ sandwich_covariance(case.design, case.pilot)) * weights).sum(axis=1))
    values[:, 1:] = np.c_[se, values[:, 0] - CRITICAL_Z * se, values[:, 0] + CRITICAL_Z * se]
    return MethodResult(values, case.pilot.message)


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


def _posterior(case: Case, seed: int, draws: int, tune: int, chains: int) -> MethodResult:
    from bayes_srgca.engines.bayes.convergence import assess
    from bayes_srgca.engines.bayes.sampling import sample
    from bayes_srgca.engines.bayes.trace import draws_from_trace

    trace = sample(
        case.design,
        case.labels,
        case.pilot,
        case.setting.priors,
        draws=draws,
        tune=tune,
        chains=chains,
        seed=seed,
        sampler="builtin",
        target_accept=None,
        cores=1,
        progress=False,
    )
    return MethodResult(
        case.measure(draws_from_trace(trace), _CREDIBLE), " ".join(assess(trace)[1])
    )


def _approximate(case: Case, seed: int, draws: int) -> MethodResult:
    from bayes_srgca.engines.bayes.sampling import approximate
    from bayes_srgca.engines.bayes.trace import draws_from_trace

    model = case.design, case.labels, case.pilot, case.setting.priors
    trace, _, problems = approximate(*model, draws, seed)
    return MethodResult(case.measure(draws_from_trace(trace), _CREDIBLE), " ".join(problems))


#: Each takes a case, a seed, and its options by name.
METHODS: dict[str, Callable[..., MethodResult]] = {
    "naive": _naive,
    "irls": partial(_bootstrapped, fit_irls),
    "ml": partial(_bootstrapped, fit_ml),
    "posterior": _posterior,
    "approximate": _approximate,
}
