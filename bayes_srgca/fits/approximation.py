"""A posterior from the mode and curvature."""

from dataclasses import asdict

import numpy as np

from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.engines.ml.curvature import approximate_draws
from bayes_srgca.engines.ml.fit import find_mode
from bayes_srgca.fits.assumptions import correlation_problems, sigma_problems
from bayes_srgca.fits.problem import Problem
from bayes_srgca.results.state import State


def approximate_state(problem: Problem, priors: Priors, count: int, seed: int) -> State:
    """Find the mode, and draw from the normal approximation there."""
    import xarray as xr

    problem = problem.screen()
    fit = find_mode(problem.design)
    draws = approximate_draws(problem.design, fit.draws, count, np.random.default_rng(seed))
    warnings = sigma_problems(problem, fit.draws) + correlation_problems(problem, fit.draws)
    if not fit.converged:
        warnings.insert(
            0,
            f"The search for the mode did not converge: {fit.message}. Do not rely on this "
            "approximation. Try a simpler model, or sample().",
        )
    if priors != Priors():
        warnings.append("approximate() does not use the scales in priors=. sample() does.")
    dims = {"beta": ("coefficient",), "theta": ("basis",), "random_cov": ("effect", "other_effect")}
    spec = problem.spec
    labels = {"coefficient": spec.fixed.names, "effect": spec.random.names}
    labels |= {f"{name}_term": names for name, names in spec.other_names.items()}
    group = xr.Dataset(
        {
            name: (("chain", "draw", *dims.get(name, (f"{name}_term",))), values[None])
            for name, values in draws.blocks.items()
            if values.size
        }
    )
    labels["other_effect"] = labels["effect"]
    group = group.assign_coords(
        {dim: list(labels.get(str(dim), range(size))) for dim, size in group.sizes.items()}
    )
    info = {"priors": asdict(priors), "converged": bool(fit.converged), "method": "approximate"}
    info["settings"] = {"draws": count, "seed": seed}
    trace = xr.DataTree.from_dict({"posterior": group})
    return problem.state("posterior", draws, None, info, warnings, trace)
