"""The results of IRLS and maximum likelihood, and of their bootstrap."""

import math

import numpy as np

from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca._types import Floats
from bayes_srgca.design.specification import Specification
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.irls.shrinkage import shrinkage_problems
from bayes_srgca.engines.ml.curvature import effective_parameters
from bayes_srgca.engines.ml.fit import fit_ml
from bayes_srgca.errors import InputError, check_choice, check_count, check_jobs, check_seed
from bayes_srgca.fits.assumptions import correlation_problems, sigma_problems
from bayes_srgca.fits.base import Fit
from bayes_srgca.fits.bootstrap import Bootstrap, bootstrap
from bayes_srgca.fits.problem import Problem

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
    ) -> Bootstrap:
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
        return bootstrap(self.state, _METHODS[self.method], n, seed, check_jobs(n_jobs), progress)

    def _describe(self) -> tuple[str, dict[str, str]]:
        outcome = "converged" if self.converged else "NOT converged"
        singular = "; the random effects' covariance is singular" if self.singular else ""
        return f"Estimate ({self.method.upper()})", {
            "fit": f"{outcome} after {len(self.iterations)} steps{singular}",
            "loglik": f"{self.loglik:.2f} (AIC {self.aic:.1f}, BIC {self.bic:.1f})",
        } | ({"df": f"{self.n_parameters:.1f} effective"} if self.spec.extended else {})


def _additions(spec: Specification) -> str:
    named = [f"{name}=" for name in spec.options.given]
    return (
        ", ".join(named)
        or "a family, a correlation, df='auto', a shape with a turn or a σ of several terms"
    )


@one_blas_thread
def estimate(problem: Problem, method: str | None) -> Estimate:
    """Fit by `method`, or by the one that applies, and check the result."""
    extended = problem.spec.extended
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
