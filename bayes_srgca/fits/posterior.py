"""The result of sampling."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca._types import Bools
from bayes_srgca.checks.comparison import prior_shifts
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.errors import InputError, check_seed, listing
from bayes_srgca.fits.assumptions import correlation_problems, sigma_problems
from bayes_srgca.fits.base import Fit
from bayes_srgca.fits.problem import Problem
from bayes_srgca.results.probs import Probs

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_srgca.engines.bayes.plan import Plan


class Posterior(Fit):
    """Draws from the posterior, or from the prior. Bands are credible intervals."""

    @property
    def trace(self) -> "xr.DataTree":
        """The draws by chain, with the sampler's statistics.

        ArviZ 1 takes it as it is. ArviZ 0, on Python 3.11, takes ``az.from_datatree(trace)``.
        `to_arviz` adds the groups for ArviZ's LOO and predictive plots.
        """
        assert self.state.trace is not None
        return self.state.trace

    @property
    def diagnostics(self) -> dict[str, float]:
        """``max_rhat``, ``min_ess_bulk`` and ``divergences``; empty unless NUTS drew them."""
        return dict(self.state.info.get("diagnostics", {}))

    @property
    def converged(self) -> bool:
        """Whether there is no divergence, R-hat is at most 1.01 and bulk ESS at least 400.

        For ``approximate()`` the limits are 1.05 and 100.
        """
        return bool(self.state.info["converged"])

    def to_arviz(self, seed: int | None = None) -> Any:
        """Return `trace` with the groups that ``az.loo`` and ArviZ's predictive plots need.

        ``log_likelihood`` is by subject, with the effects integrated out, or by row where there
        are no subjects. ``observed_data`` and ``posterior_predictive`` are by row, under the
        table's row labels; each replicate has new subjects, and is censored and rounded as the
        data were. All are in the response's units, and carry its name. Draws from the prior give
        ``prior_predictive`` instead. A survey gets no ``log_likelihood``, and a warning.

        Returns
        -------
        xarray.DataTree
            With ArviZ 0, its ``InferenceData``.
        """
        from bayes_srgca.engines.bayes.compat import for_arviz
        from bayes_srgca.fits.groups import with_groups

        problem, rng = Problem.of(self.state), np.random.default_rng(check_seed(seed))
        return for_arviz(with_groups(self.trace, problem, self.state.draws, rng))

    def check_priors(self, new: Any = None, probs: Probs = "who") -> pd.DataFrame:
        """Draw twice more, with the priors' scales halved and doubled, and compare the charts.

        The arguments are those of `quantiles`.

        Returns
        -------
        DataFrame
            A row per ``prior_scale`` and ``prob``: ``where`` that curve moves most; its ``shift``
            in the response's units, in SDs of the population (``shift_sds``) and in its SEs
            (``shift_ses``); whether it is ``sensitive``, at over 0.5 SEs and 0.1 SDs; and whether
            the new chains ``converged``.
        """
        return prior_shifts(self, lambda scale: resample(self, prior_scale=scale), new, probs)

    def _describe(self) -> tuple[str, dict[str, str]]:
        settings, checks = self.state.info["settings"], self.diagnostics
        if self.state.info.get("method") == "approximate":
            origin = "from two short chains" if checks else "from the mode and curvature"
            text = (origin + "; {draws:,} draws, seed {seed}").format(**settings)
            return "Approximate posterior", {"draws": text}
        if self.state.kind == "prior":
            return "Prior", {"draws": f"{settings['draws']:,}, seed {settings['seed']}"}
        checks["max_rhat"] = np.ceil(checks["max_rhat"] * 1000) / 1000
        checks["min_ess_bulk"] = np.floor(checks["min_ess_bulk"])
        own = self.state.info.get("method") == "pymc"
        origin = "from a run of to_pymc()" if own else "by {sampler}, seed {seed}"
        origin = origin.replace("{sampler}", "NUTS") if settings["sampler"] == "builtin" else origin
        return "Posterior", {
            "draws": ("{chains} chains of {draws:,} " + origin).format(**settings),
            "checks": "R-hat ≤ {max_rhat:.3f}, bulk ESS ≥ {min_ess_bulk:,.0f}, "
            "{divergences:,} divergences".format(**checks),
        }


def resample(
    posterior: Posterior, keep: Bools | None = None, prior_scale: float = 1.0
) -> Posterior:
    """Draw again with the same knots and settings, on some rows or with scaled priors."""
    problem, info = Problem.of(posterior.state), posterior.state.info
    if added := info.get("added"):
        raise InputError(f"This needs a refit, and only your own PyMC model has {listing(added)}.")
    if keep is not None:
        problem = replace(problem, data=problem.data[keep])
    priors, settings = Priors(**info["priors"]), info["settings"]
    if info.get("method") == "approximate":
        return approximate(problem, priors, settings["draws"], settings["seed"], prior_scale)
    return sample(problem, priors, settings, None, False, prior_scale)


def pymc_model(problem: Problem, priors: Priors) -> tuple["pm.Model", "Plan"]:
    """Return the PyMC model, with its rows in the table's order and labels, and its plan."""
    from bayes_srgca.engines.bayes.graph import build_model, has_normal_rows
    from bayes_srgca.engines.bayes.plan import make_plan
    from bayes_srgca.fits.groups import row_labels

    design = problem.design
    plan = make_plan(design, problem.pilot, priors, latent=has_normal_rows(design))
    return build_model(plan, problem.labels, problem.rows.positions, row_labels(problem)), plan


@one_blas_thread
def from_pymc(problem: Problem, priors: Priors, run: Any) -> Posterior:
    """Return the posterior of a user's own `run` of `pymc_model`, and check its chains."""
    from bayes_srgca.engines.bayes.pymc_run import read_run

    trace, added = read_run(run, *pymc_model(problem, priors))
    sizes = trace["posterior"].sizes
    settings = {"draws": sizes["draw"], "chains": sizes["chain"], "sampler": "builtin", "seed": 0}
    settings |= {"tune": None, "target_accept": None}  # these are for refits
    info = {"priors": asdict(priors), "settings": settings, "method": "pymc", "added": added}
    notes = [
        f"The run has variables that this model lacks: {listing(added)}. Tables, checks and plots "
        "leave them out, as if the offset were zero."
    ]
    return _checked(problem.screen(), trace, info, notes if added else [])


def _checked(
    problem: Problem, trace: "xr.DataTree", info: dict[str, Any], notes: list[str]
) -> Posterior:
    from bayes_srgca.engines.bayes.convergence import assess

    return _posterior(problem, trace, *assess(trace), info, notes)


def _posterior(
    problem: Problem,
    trace: "xr.DataTree",
    diagnostics: dict[str, float],
    failures: list[str],
    info: dict[str, Any],
    notes: Sequence[str] = (),
) -> Posterior:
    from bayes_srgca.engines.bayes.trace import draws_from_trace

    draws = draws_from_trace(trace)
    info = info | {"converged": not failures, "diagnostics": diagnostics}
    warnings = [*failures, *notes, *sigma_problems(problem, draws)]
    warnings += correlation_problems(problem, draws)
    return Posterior(problem.state("posterior", draws, None, info, warnings, trace))


@one_blas_thread
def sample(
    problem: Problem,
    priors: Priors,
    settings: dict[str, Any],
    cores: int | None,
    progress: bool,
    prior_scale: float = 1.0,
) -> Posterior:
    """Run NUTS with the `settings` that fix its draws, and check the chains."""
    from bayes_srgca.engines.bayes import convergence, sampling

    problem = problem.screen()
    trace = sampling.sample(
        problem.design,
        problem.labels,
        problem.pilot,
        priors,
        **settings,
        cores=cores,
        progress=progress,
        prior_scale=prior_scale,
    )
    settings = settings | {"tune": int(trace["posterior"].attrs["tuning_steps"])}
    info = {"priors": asdict(priors), "settings": settings}
    return _checked(problem, trace, info, convergence.depth_problems(trace))


@one_blas_thread
def approximate(
    problem: Problem, priors: Priors, count: int, seed: int, prior_scale: float = 1.0
) -> Posterior:
    """Draw from two short chains, or for a large table from the normal at the mode."""
    from bayes_srgca.engines.bayes import sampling

    problem, settings = problem.screen(), {"draws": count, "seed": seed}
    model = problem.design, problem.labels, problem.pilot, priors
    info = {"priors": asdict(priors), "settings": settings, "method": "approximate"}
    return _posterior(problem, *sampling.approximate(*model, count, seed, prior_scale), info)


def sample_prior(problem: Problem, priors: Priors, draws: int, seed: int) -> Posterior:
    """Draw the parameters from their priors."""
    from bayes_srgca.engines.bayes import sampling
    from bayes_srgca.engines.bayes.trace import draws_from_trace

    trace = sampling.sample_prior(
        problem.design, problem.labels, problem.pilot, priors, draws=draws, seed=seed
    )
    info = {"priors": asdict(priors), "settings": {"draws": draws, "seed": seed}, "converged": True}
    return Posterior(problem.state("prior", draws_from_trace(trace), None, info, [], trace))
