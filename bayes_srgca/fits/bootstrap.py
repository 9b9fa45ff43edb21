"""The parametric bootstrap of an estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bootstrap import STATUS, bias_problems, run_bootstrap
from bayes_srgca.errors import InputError, check_choice
from bayes_srgca.fits.base import Fit
from bayes_srgca.fits.problem import Problem
from bayes_srgca.results.bands import INTERVALS
from bayes_srgca.results.state import State


class Bootstrap(Fit):
    """An estimate with its parametric bootstrap. Bands are confidence intervals."""

    @property
    def status(self) -> pd.Series:
        """Each replicate's outcome: ``converged``, ``singular``, ``not converged`` or ``failed``.

        The first two make up `draws` and the bands.
        """
        outcomes = pd.Categorical.from_codes(self.state.info["status"], STATUS)
        return pd.Series(outcomes, name="status").rename_axis("replicate")

    def with_interval(self, kind: str) -> "Bootstrap":
        """Return the same replicates with another kind of interval.

        Parameters
        ----------
        kind : str
            ``"percentile"``; ``"normal"``, the estimate ± z·SE; or ``"conservative"``, which adds
            the bootstrap's estimate of the bias to both sides. The first two cover too little for
            σ and for the random effects' SDs, whose estimates are biased.
        """
        check_choice("kind", kind, INTERVALS)
        return Bootstrap(replace(self.state, info=self.state.info | {"interval": kind}))

    def _describe(self) -> tuple[str, dict[str, str]]:
        info, counts = self.state.info, self.status.value_counts(sort=False)
        outcomes = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return f"Bootstrap ({info['method'].upper()})", {
            "refits": f"{outcomes}; seed {info['seed']}",
            "bands": info["interval"],
        }


@one_blas_thread
def bootstrap(
    state: State,
    refit: Callable[[Design], PointFit],
    n: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Bootstrap:
    """Simulate from the estimate that `state` holds, and `refit` each data set."""
    problem, point = Problem.of(state), state.draws
    effects = np.zeros((problem.design.n_subjects, problem.design.n_effects))
    only = point.map(lambda values: values[0])
    fit = PointFit(only.beta, only.theta, only.random_cov, effects, others=only.others)
    draws, status = run_bootstrap(problem.design, fit, refit, n, seed, n_jobs, progress)
    usable = status <= STATUS.index("singular")
    if usable.sum() < 2:
        raise InputError(
            f"Only {usable.sum()} of {n:,} bootstrap refits converged. The model is too rich "
            "for these data: lower df, or drop a random effect."
        )
    warnings = bias_problems(problem.design, point, draws[usable])
    if not usable.all():
        failed = int((status == STATUS.index("failed")).sum())
        warnings.append(
            f"Of {n:,} bootstrap refits, {(~usable).sum() - failed:,} did not converge and "
            f"{failed:,} failed. They are left out of the bands, which may be too narrow if "
            "they are many. See .status, and try a lower df."
        )
    info = {"method": state.info["method"], "seed": seed, "interval": "percentile"}
    info |= {"converged": state.info["converged"], "status": status.tolist()}
    result = problem.state("bootstrap", draws[usable], point, info, warnings)
    return Bootstrap(replace(result, warnings=state.warnings + result.warnings))
