"""Rank posteriors by how well they predict a subject that was left out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_srgca._runtime.progress import tracked
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.parameters import Draws
from bayes_srgca.errors import FitWarning, InputError, listing, warn
from bayes_srgca.fits.posterior import Posterior, resample
from bayes_srgca.fits.problem import Problem
from bayes_srgca.integrals import warn_if_inaccurate
from bayes_srgca.selection.units import Units, common_units, require_same_observations

# Units in a block, with and without quadrature. Blocks bound the memory, and move the bar.
_BLOCK_WITH_QUADRATURE, _BLOCK = 25, 1000
# The limit of Vehtari et al. (2024), "Pareto smoothed importance sampling"; it is lower for few
# draws.
_MAX_PARETO_K = 0.7


def compare_models(
    posteriors: Mapping[str, Posterior] | Sequence[Posterior],
    *,
    refit: bool = False,
    by_subject: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank posteriors of the same rows by leave-one-subject-out cross-validation (PSIS-LOO).

    A subject's random effects are integrated out, so its score is that of a new subject.
    Densities are of the response in its original units, and so compare across transforms. If no
    model has random effects or a correlation, rows are left out.

    Parameters
    ----------
    posteriors : dict or list of Posterior
        A dict's keys name the models.
    refit : bool
        Sample again without each subject whose Pareto k is too high for importance sampling.
    by_subject : bool
        Return each subject's part instead of the ranking: a row per ``model`` and ``subject``,
        with ``elpd``, ``p_loo``, ``pareto_k`` and ``reliable``.
    progress : bool

    Returns
    -------
    DataFrame
        A row per model, best first. ``elpd`` is the sum of the log predictive densities, with
        its ``se``, and ``p_loo`` the effective number of parameters. ``elpd_diff`` (never
        positive) is the gap to the best, with its ``se_diff``. ``high_k`` lists the subjects
        whose parts are not reliable.
    """
    named = _named(posteriors)
    problems = {name: Problem.of(each.state) for name, each in named.items()}
    for name in (name for name, problem in problems.items() if problem.spec.survey):
        raise InputError(
            f"{name!r} has a survey's weights, clusters or strata, which leave-one-out would "
            "ignore. Compare the design-based aic of fit('ml') instead."
        )
    require_same_observations(problems)
    units = common_units(problems)
    parts = {}
    for name, posterior in named.items():
        if not posterior.converged:
            fault = f"The chains of {name!r} did not pass their checks, so its rank may be wrong."
            warn(fault, FitWarning)
        part = _importance_sample(posterior, problems[name], units.of_row[name], name, progress)
        if refit:
            _refit(posterior, problems[name], units.of_row[name], part, name, progress)
        parts[name] = part.set_axis(pd.Index(units.names, name="subject"))
    _warn_of_high_k(parts, units)
    if by_subject:
        return pd.concat(parts, names=["model"]).reset_index()
    return _ranking(parts)


def _named(posteriors: Any) -> dict[str, Posterior]:
    if isinstance(posteriors, list | tuple):
        posteriors = {f"model {k}": each for k, each in enumerate(posteriors, 1)}
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise InputError(
            "compare_models takes a dict or a list of posteriors, as in "
            "compare_models({'constant': first, 'rising': second})."
        )
    for name, each in posteriors.items():
        if not isinstance(each, Posterior) or each.state.kind == "prior":
            kind = "a prior" if isinstance(each, Posterior) else f"of type {type(each).__name__}"
            raise InputError(
                f"{name!r} is {kind}, and compare_models needs what sample() or "
                "approximate() returns. "
                "Estimates compare by their .aic and .bic."
            )
    return dict(posteriors)


def _unit_logliks(problem: Problem, unit: Ints, wanted: Ints, draws: Draws) -> tuple[Floats, Bools]:
    """Return log-likelihoods (draws, units) of a range of units, and their subjects' accuracy."""
    chosen = (unit >= wanted[0]) & (unit <= wanted[-1])
    part = replace(problem, data=problem.data[chosen])
    values, accurate = part.subject_logliks(draws)
    if np.isnan(values).any():
        raise InputError(
            f"{problem.spec.response.label} is zero in some rows, where a square root's density "
            "has no value. Leave those rows out of every model."
        )
    owner = unit[chosen][part.rows.positions[part.design.starts[:-1]]]
    order = np.argsort(owner, kind="stable")
    return np.add.reduceat(values[:, order], np.searchsorted(owner[order], wanted), 1), accurate


def _importance_sample(
    posterior: Posterior, problem: Problem, unit: Ints, name: str, progress: bool
) -> pd.DataFrame:
    from bayes_srgca.engines.bayes.compat import loo

    draws, chains = posterior.draws, posterior.trace["posterior"].sizes["chain"]
    count = int(unit.max()) + 1
    size = _BLOCK_WITH_QUADRATURE if problem.design.index == "conditional" else _BLOCK
    parts, failing = [], []
    blocks = np.array_split(np.arange(count), -(-count // size))
    for wanted in tracked(blocks, len(blocks), f"LOO of {name}", progress):
        values, accurate = _unit_logliks(problem, unit, wanted, draws)
        parts.append(np.column_stack(loo(values.reshape(chains, -1, len(wanted)))))
        failing.append(accurate[:, ~accurate.all(axis=0)])
    warn_if_inaccurate(np.hstack(failing), f"log-likelihoods of subjects under {name!r}")
    table = pd.DataFrame(np.vstack(parts), columns=["elpd", "p_loo", "pareto_k"])
    limit = min(1 - 1 / np.log10(len(draws)), _MAX_PARETO_K)
    return table.assign(reliable=table["pareto_k"] <= limit)


def _refit(
    posterior: Posterior,
    problem: Problem,
    unit: Ints,
    part: pd.DataFrame,
    name: str,
    progress: bool,
) -> None:
    """Replace the unreliable rows of `part` by what sampling without each unit gives."""
    doubtful = np.flatnonzero(~part["reliable"])
    for each in tracked(doubtful, len(doubtful), f"Refits of {name}", progress):
        without = resample(posterior, unit != each)
        values, accurate = _unit_logliks(problem, unit, np.array([each]), without.draws)
        warn_if_inaccurate(accurate, f"log-likelihoods of subjects under {name!r}")
        elpd = logsumexp(values) - np.log(len(values))
        part.loc[each, "p_loo"] += part.at[each, "elpd"] - elpd
        part.loc[each, ["elpd", "reliable"]] = elpd, True


def _warn_of_high_k(parts: dict[str, pd.DataFrame], units: Units) -> None:
    lists = [
        f"under {name!r}, {units.kind} {listing(part.index[~part['reliable']])}"
        for name, part in parts.items()
        if not part["reliable"].all()
    ]
    if lists:
        warn(
            f"Pareto k is too high for importance sampling ({'; '.join(lists)}), so those models "
            "may rank too well. Pass refit=True to sample again without each of them.",
            FitWarning,
        )


def _ranking(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    best = max(parts.values(), key=lambda part: part["elpd"].sum())["elpd"].to_numpy()
    rows = {}
    for name, part in parts.items():
        elpd = part["elpd"].to_numpy()
        rows[name] = {
            "elpd": elpd.sum(),
            "se": np.sqrt(len(elpd) * elpd.var(ddof=1)),
            "p_loo": part["p_loo"].sum(),
            "elpd_diff": (elpd - best).sum(),
            "se_diff": np.sqrt(len(elpd) * (elpd - best).var(ddof=1)),
            "high_k": part.index[~part["reliable"]].tolist(),
        }
    table = pd.DataFrame(rows.values(), index=pd.Index(rows, name="model"))
    return table.sort_values("elpd", ascending=False, kind="stable")
