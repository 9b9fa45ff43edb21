"""The result of sampling."""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools
from bayes_srgca.checks.priors import check_priors
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.errors import InputError
from bayes_srgca.fits.assumptions import sigma_problems
from bayes_srgca.fits.base import Fit
from bayes_srgca.fits.problem import Problem
from bayes_srgca.reference.probs import Probs

if TYPE_CHECKING:
    import xarray as xr

#: A run of at least this many draws that fails its checks is repeated, with longer chains.
FULL_RUN = 4000
REPEAT_THINNING = 3


class Posterior(Fit):
    """Draws from the posterior, or from the prior. Bands are credible intervals."""

    @property
    def trace(self) -> "xr.DataTree":
        """The draws by chain, with the sampler's statistics.

        ArviZ 1 takes it as it is. ArviZ 0, on Python 3.11, takes ``az.from_datatree(trace)``.
        """
        assert self._state.trace is not None
        return self._state.trace

    @property
    def diagnostics(self) -> dict[str, float]:
        """``max_rhat``, ``min_ess_bulk`` and ``divergences``; empty for draws from the prior."""
        return dict(self._state.info.get("diagnostics", {}))

    @property
    def converged(self) -> bool:
        """Whether there is no divergence, R-hat is at most 1.01 and bulk ESS at least 400."""
        return bool(self._state.info["converged"])

    def check_priors(self, new: Any = None, probs: Probs = "who") -> pd.DataFrame:
        """Sample twice more, with the priors' scales halved and doubled, and compare the charts.

        The arguments are those of `quantiles`.

        Returns
        -------
        DataFrame
            A row per ``prior_scale`` and ``prob``: ``where`` that curve moves most; its ``shift``
            in the response's units, in SDs of the population (``shift_sds``) and in its own SEs
            (``shift_ses``); whether it is ``sensitive``, at over 0.5 SEs and 0.1 SDs; and whether
            the new chains ``converged``.
        """
        return check_priors(self, lambda scale: self._resample(prior_scale=scale), new, probs)

    def _resample(self, keep: Bools | None = None, prior_scale: float = 1.0) -> "Posterior":
        """Sample again with the same knots and settings, on some rows or with scaled priors."""
        problem, info = Problem.of(self._state), self._state.info
        if keep is not None:
            problem = replace(problem, data=problem.data[keep])
        priors = Priors(**info["priors"])
        return sample(problem, priors, info["settings"], None, False, prior_scale)

    def _describe(self) -> tuple[str, dict[str, str]]:
        settings, checks = self._state.info["settings"], self.diagnostics
        if self._state.kind == "prior":
            return "Prior", {"draws": f"{settings['draws']:,}, seed {settings['seed']}"}
        checks["max_rhat"] = np.ceil(checks["max_rhat"] * 1000) / 1000
        checks["min_ess_bulk"] = np.floor(checks["min_ess_bulk"])
        return "Posterior", {
            "draws": "{chains} chains of {draws:,} by {sampler}, seed {seed}".format(**settings),
            "checks": "R-hat ≤ {max_rhat:.3f}, bulk ESS ≥ {min_ess_bulk:,.0f}, "
            "{divergences:,} divergences".format(**checks),
        }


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
    from bayes_srgca.engines.bayes.trace import draws_from_trace

    def run(**changes: Any) -> tuple["xr.DataTree", list[str]]:
        trace = sampling.sample(
            problem.design,
            problem.labels,
            problem.pilot,
            priors,
            **settings | changes,
            cores=cores,
            progress=progress,
            prior_scale=prior_scale,
        )
        return trace, convergence.problems(trace)

    trace, unsettled = run()
    full = settings["chains"] * settings["draws"] >= FULL_RUN
    if unsettled and full and settings["target_accept"] is None:
        diverged = trace["sample_stats"]["diverging"].any()
        target = convergence.CAREFUL_TARGET if diverged else None
        with suppress(InputError):  # longer chains would not fit in memory, so the first stand
            trace, unsettled = run(thin=REPEAT_THINNING, target_accept=target)
    draws = draws_from_trace(trace)
    info = {"priors": asdict(priors), "settings": settings, "converged": not unsettled}
    info["diagnostics"] = convergence.diagnostics(trace)
    warnings = unsettled + sigma_problems(problem, draws)
    return Posterior(problem.state("posterior", draws, None, info, warnings, trace))


def sample_prior(problem: Problem, priors: Priors, draws: int, seed: int) -> Posterior:
    """Draw the parameters from their priors."""
    from bayes_srgca.engines.bayes import sampling
    from bayes_srgca.engines.bayes.trace import draws_from_trace

    trace = sampling.sample_prior(
        problem.design, problem.labels, problem.pilot, priors, draws=draws, seed=seed
    )
    info = {"priors": asdict(priors), "settings": {"draws": draws, "seed": seed}, "converged": True}
    return Posterior(problem.state("prior", draws_from_trace(trace), None, info, [], trace))
