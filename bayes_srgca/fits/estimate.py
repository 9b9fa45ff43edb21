"""The results of IRLS and maximum likelihood, and of their bootstrap."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca._types import Floats
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.design.specification import Specification
from bayes_srgca.engines.bootstrap import STATUS, bias_problems, run_bootstrap
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.irls.shrinkage import shrinkage_problems
from bayes_srgca.engines.ml.curvature import effective_parameters
from bayes_srgca.engines.ml.fit import fit_ml
from bayes_srgca.errors import InputError, check_choice, check_count, check_jobs, check_seed
from bayes_srgca.fits.assumptions import correlation_problems, sigma_problems
from bayes_srgca.fits.base import Fit
from bayes_srgca.fits.problem import Problem
from bayes_srgca.results.bands import INTERVALS
from bayes_srgca.results.state import State

MAX_REPLICATES = 1_000_000
_METHODS = {"irls": fit_irls, "ml": fit_ml}


class Estimate(Fit):
    """A point estimate. Its tables have no bands; `bootstrap` adds them."""

    @property
    def method(self) -> str:
        """``"irls"`` or ``"ml"``."""
        return str(self.state.info["method"])

    @property
    def loglik(self) -> float:
        """The exact log-likelihood at the estimate, in the response's units.

        In a survey it is weighted, with weights that sum to the effective sample size.
        """
        return float(self.state.info["loglik"])

    @property
    def n_parameters(self) -> float:
        """The number of free values, whether or not they rest on a constraint.

        A curve with ``df='auto'`` counts by its effective degrees of freedom. In a survey each
        parameter counts by its design effect, which makes `aic` and `bic` design-based.
        """
        if "n_parameters" in self.state.info:
            return float(self.state.info["n_parameters"])
        effects = self.spec.random.width
        return self.spec.fixed.width + self.spec.sigma.basis.rank + effects * (effects + 1) // 2

    @property
    def aic(self) -> float:
        """−2·`loglik` + 2·`n_parameters`."""
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """−2·`loglik` + log(rows)·`n_parameters`; a survey's rows count by their effective size."""
        info = self.state.info
        rows = info["design"]["effective_rows"] if "design" in info else info["rows"]
        return -2 * self.loglik + math.log(rows) * self.n_parameters

    @property
    def converged(self) -> bool:
        """Whether the method met its stopping rule."""
        return bool(self.state.info["converged"])

    @property
    def singular(self) -> bool:
        """Whether a random effect has no variance, or a correlation is ±1."""
        return bool(self.state.info["singular"])

    @property
    def iterations(self) -> Floats:
        """For each step, how far the means moved (IRLS) or the log-likelihood rose (ML)."""
        return np.array(self.state.info["iterations"], dtype=float)

    def bootstrap(
        self,
        n: int = 1000,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> "Bootstrap":
        """Simulate `n` data sets from the estimate, and refit each by the same method.

        In a survey, the clusters are resampled within their strata instead.

        Parameters
        ----------
        n : int
        seed : int, optional
            The same seed gives the same replicates, for any `n_jobs`.
        n_jobs : int, optional
            As in joblib: −1 uses every core. Unset, ``joblib.parallel_config`` decides.
        progress : bool
        """
        if (site := self.spec.site) and site.added:
            raise InputError("Call bootstrap() before with_sites(), whose controls are not kept.")
        if site and self.spec.survey:
            raise InputError(
                "A survey's bootstrap resamples clusters, which leaves out the doubt about the "
                "typical site. With both site= and a design, use approximate() or sample()."
            )
        n, seed = check_count("n", n, 2, MAX_REPLICATES), check_seed(seed)
        return _bootstrap(self.state, n, seed, check_jobs(n_jobs), progress)

    def _describe(self) -> tuple[str, dict[str, str]]:
        outcome = "converged" if self.converged else "NOT converged"
        singular = "; the random effects' covariance is singular" if self.singular else ""
        return f"Estimate ({self.method.upper()})", {
            "fit": f"{outcome} after {len(self.iterations)} steps{singular}",
            "loglik": f"{self.loglik:.2f} (AIC {self.aic:.1f}, BIC {self.bic:.1f})",
        } | (
            {"df": f"{self.n_parameters:.1f} effective"}
            if "n_parameters" in self.state.info
            else {}
        )


def _additions(spec: Specification) -> str:
    named = [f"{name}=" for name in spec.options.given]
    named += [f"a further random term, of {each.column!r}" for each in spec.groups]
    others = "a family, a correlation, df='auto', a shape with a turn or a σ of several terms"
    return ", ".join(named) or others


@one_blas_thread
def estimate(problem: Problem, method: str | None) -> Estimate:
    """Fit by `method`, or by the one that applies, and check the result."""
    extended = problem.extended
    method = ("ml" if extended else "irls") if method is None else method
    check_choice("method", method, _METHODS)
    if extended and method == "irls":
        raise InputError(
            "IRLS is the paper's algorithm, for normal and independent errors and a fixed df. "
            f"This model has {_additions(problem.spec)}: use fit('ml')."
        )
    problem = problem.screen()
    fit = _METHODS[method](problem.design)
    loglik, warnings = problem.loglik(fit.draws)
    if not fit.converged:
        warnings.insert(
            0,
            f"{method.upper()} did not converge: {fit.message}. Do not rely on this estimate. "
            "Try a lower df for σ, fewer random effects, or sample().",
        )
    warnings += sigma_problems(problem, fit.draws) + correlation_problems(problem, fit.draws)
    if method == "irls":
        warnings += shrinkage_problems(problem.design, fit)
    info = {"method": method, "loglik": loglik, "iterations": fit.history.tolist()}
    info |= {"converged": bool(fit.converged), "singular": bool(fit.singular)}
    if extended:
        info["n_parameters"] = effective_parameters(problem.design, fit.draws)
    return Estimate(problem.state("estimate", fit.draws, fit.draws, info, warnings))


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
def _bootstrap(state: State, n: int, seed: int, n_jobs: int | None, progress: bool) -> Bootstrap:
    """Simulate from the estimate that `state` holds, and refit each data set by its method."""
    refit = _METHODS[state.info["method"]]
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
