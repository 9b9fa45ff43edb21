"""Whether the chains can be trusted, in numbers and in plain words."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes.chains import rhat_and_ess
from bayes_srgca.engines.bayes.trace import other_blocks


class Limits(NamedTuple):
    """The greatest R-hat and the least bulk ESS."""

    rhat: float
    ess: int


#: The limits that Vehtari et al. (2021) recommend.
STRICT = MAX_RHAT, MIN_ESS = Limits(1.01, 400)
#: With 100 effective draws, an end of a 95% band is uncertain by 7% of the band's width.
ROUGH = Limits(1.05, 100)
#: The target acceptance that is tried against divergences.
CAREFUL_TARGET = 0.99
#: The limit on the tree depth binds if more than this share of the draws reach it.
_DEEP_SHARE = 0.25


def assess(trace: xr.DataTree) -> tuple[dict[str, float], list[str]]:
    """Return the diagnostics, and a message for each check that the chains fail, with what to try.

    The diagnostics are ``max_rhat`` and ``min_ess_bulk`` over the parameters, and ``divergences``.
    R-hat and ESS are NaN where they cannot be computed, as for a chain that never moved.
    """
    names, rhat, ess = _by_parameter(trace["posterior"])
    return _diagnostics(trace, rhat, ess), _problems(trace, names, rhat, ess)


def assess_roughly(trace: xr.DataTree) -> tuple[dict[str, float], list[str]]:
    """Return the same for the short chains of an approximation, under the `ROUGH` limits."""
    _, rhat, ess = _by_parameter(trace["posterior"])
    found = _diagnostics(trace, rhat, ess)
    if _within(rhat, ess, ROUGH) and not found["divergences"]:
        return found, []
    return found, [
        "approximate() could not reach the posterior: its short chains have an R-hat of "
        "{max_rhat:.2f}, a bulk ESS of {min_ess_bulk:.0f} and {divergences:,} divergences. Do not "
        "rely on its bands. Use sample().".format(**found)
    ]


def mixed(posterior: xr.Dataset, limits: Limits) -> bool:
    """Whether every parameter is within the `limits`."""
    return _within(*_by_parameter(posterior)[1:], limits)


def _within(rhat: Floats, ess: Floats, limits: Limits) -> bool:
    return bool(rhat.max() <= limits.rhat and ess.min() >= limits.ess)


def _diagnostics(trace: xr.DataTree, rhat: Floats, ess: Floats) -> dict[str, float]:
    count = int(trace["sample_stats"]["diverging"].sum())
    return {"max_rhat": float(rhat.max()), "min_ess_bulk": float(ess.min()), "divergences": count}


def _problems(trace: xr.DataTree, names: list[str], rhat: Floats, ess: Floats) -> list[str]:
    diverging = trace["sample_stats"]["diverging"].to_numpy()
    chains, draws = diverging.shape
    found = []
    if diverging.any():
        tried = trace["posterior"].attrs.get("target_accept", 0) >= CAREFUL_TARGET
        first = "" if tried else f"target_accept={CAREFUL_TARGET}. If they remain, try "
        found.append(
            f"{diverging.sum():,} of {diverging.size:,} draws ended in a divergence: the sampler "
            "could not follow part of the posterior, so the bands may be too narrow. Try "
            f"{first}a fixed prior scale with Priors(theta=...), a lower df for sigma, or fewer "
            "random effects."
        )
    if np.isnan(rhat).any() or np.isnan(ess).any():
        found.append(
            "Convergence cannot be checked: the chains are too short or did not move. Do not use "
            "these results. Try draws=1000, tune=1000 and chains=4."
        )
        return found
    if rhat.max() > MAX_RHAT:
        shown = math.ceil(rhat.max() * 1000) / 1000
        who = "chains disagree" if chains > 1 else "two halves of the chain disagree"
        found.append(
            f"The {who} about {names[rhat.argmax()]} (R-hat {shown:.3f}, above {MAX_RHAT}), so "
            f"the results are not settled. Try tune=2000 and draws={max(2 * draws, 1000)}. If "
            "that does not help, the data may fit in two ways: lower df, or change sigma's index."
        )
    if ess.min() < MIN_ESS:
        needed = min(math.ceil(1.5 * draws * MIN_ESS / ess.min() / 500) * 500, 20 * max(draws, 500))
        found.append(
            f"The draws of {names[ess.argmin()]} are worth only {int(ess.min())} independent ones "
            f"(bulk ESS, below {MIN_ESS}), so the ends of the bands are noisy. Try draws={needed}."
        )
    return found


def depth_problems(trace: xr.DataTree) -> list[str]:
    """Return a message if the limit on the tree depth cut many trajectories short."""
    depth = int(trace["posterior"].attrs["max_treedepth"])
    share = float((trace["sample_stats"]["tree_depth"] >= depth).mean())
    if share <= _DEEP_SHARE:
        return []
    return [
        f"{share:.0%} of the draws reached the sampler's limit of {depth} on the tree depth. That "
        "slows the chains and does not bias them: R-hat and the ESS show whether they were long "
        "enough."
    ]


def _by_parameter(posterior: Any) -> tuple[list[str], Floats, Floats]:
    series: dict[str, np.ndarray] = {}
    forms = {"beta": "{}", "theta": "theta[{}]", "random_sd": "sd({})"}
    forms |= dict.fromkeys(other_blocks(posterior), "{}")
    for name, form in forms.items():
        if name in posterior:
            values = posterior[name].transpose(..., "chain", "draw")
            labels = values[values.dims[0]].to_numpy()
            series |= dict(zip(map(form.format, labels), values.to_numpy(), strict=True))
    if "random_cov" in posterior:
        effects, cov = posterior["effect"].to_numpy(), posterior["random_cov"].to_numpy()
        for i, j in np.argwhere(np.triu(cov.any(axis=(0, 1)), 1)):
            series[f"cov({effects[i]}, {effects[j]})"] = cov[:, :, i, j]

    results = np.array([rhat_and_ess(values) for values in series.values()])
    return list(series), results[:, 0], results[:, 1]
