"""Simulation-based calibration: does the sampler draw from the model's posterior?

Draw parameters from the prior and data from them, and sample the posterior. If all is right, the
true value is just one more posterior draw, so its rank among the others is uniform.
"""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from scipy.stats import binom

from bayes_srgca._runtime.progress import progress_bar
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design, Index
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml.start import fit_pilot
from bayes_srgca.errors import InputError, check_choice, check_count, check_seed, listing
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.results.parameters import named_draws

#: A rank counts how many of this many draws, spread over the chain, lie below the truth.
RANKED_DRAWS = 49
#: The chance that a correct sampler leaves the envelope for any of the quantities.
FALSE_ALARMS = 0.01

_MEANS: dict[str, Index] = {"marginal_mean": "marginal", "conditional_mean": "conditional"}
_NULL_SAMPLES = 20_000  # enough for a p-value near `FALSE_ALARMS` over the number of quantities


def calibrate(
    model: GrowthModel,
    datasets: int = 200,
    *,
    sigma_at: str | None = None,
    draws: int = 500,
    tune: int = 300,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Check that the posteriors of data sets drawn from the prior rank the truth uniformly.

    Parameters
    ----------
    model : GrowthModel
        Its predictors, knots and boundaries are kept, and its response is simulated anew. Its
        `Priors` must all be set, as the default ones follow the data.
    datasets : int
    sigma_at : {"marginal_mean", "conditional_mean"}, optional
        Fit with σ taken at this mean, whichever made the data, to see the check fail.
    draws, tune : int
        For the one chain of each fit.
    seed : int, optional
    progress : bool

    Returns
    -------
    DataFrame
        A row for each parameter and for the log-likelihood. ``mean_rank`` is 0.5 for uniform
        ranks, and ``coverage``, that of the central 80% interval, is 0.8. ``p_value`` is the
        chance that uniform ranks stray as far from their distribution function at any point.
        ``uniform`` says whether they stay in the envelope that holds for all rows at once with
        probability 0.99. ``attrs["divergent"]`` counts the fits with a divergence.
    """
    from bayes_srgca.engines.bayes.sampling import sample
    from bayes_srgca.engines.bayes.trace import draws_from_trace

    datasets = check_count("datasets", datasets, 10, 100_000)
    draws = check_count("draws", draws, RANKED_DRAWS, 1_000_000)
    index = _fitted_index(model, sigma_at)
    problem, seed = problem_of(model), check_seed(seed)
    truths = model.sample_prior(datasets, seed).draws
    spaced = np.linspace(0, draws - 1, RANKED_DRAWS).astype(np.int64)

    def quantities(design: Design, some: Draws) -> pd.DataFrame:
        # The log-likelihood depends on the data, so it also exposes a fit that ignores them.
        loglik = subject_logliks(design, some)[0].sum(axis=1)
        return named_draws(problem.spec, some).assign(loglik=loglik)

    ranks, divergent = [], 0
    with progress_bar(datasets, "Calibrating", progress) as bar:
        for number in range(datasets):
            rng, truth = np.random.default_rng([seed, 1 + number]), truths[number : number + 1]
            design = problem.design.with_y(simulate_response(problem.design, truth, rng))
            trace = sample(
                replace(design, index=index),
                problem.labels,
                fit_pilot(design),
                model.priors,
                draws=draws,
                tune=tune,
                chains=1,
                seed=int(rng.integers(2**32)),
                sampler="builtin",
                target_accept=None,
                cores=1,
                progress=False,
            )
            divergent += bool(trace["sample_stats"]["diverging"].any())
            posterior = quantities(design, draws_from_trace(trace)[spaced])
            ranks.append((posterior < quantities(design, truth).iloc[0]).sum())
            bar.update()
    table = judge_ranks(pd.DataFrame(ranks))
    table.attrs["divergent"] = divergent
    return table


def judge_ranks(ranks: pd.DataFrame) -> pd.DataFrame:
    """Return `calibrate`'s table for ranks from 0 to `RANKED_DRAWS`, a column per quantity."""
    size = RANKED_DRAWS + 1
    counts = np.array([np.bincount(ranks[name], minlength=size) for name in ranks])
    null = np.random.default_rng(0).multinomial(len(ranks), [1 / size] * size, _NULL_SAMPLES)
    p_value = (_least_tail(null) <= _least_tail(counts)[:, None]).mean(axis=1)
    return pd.DataFrame(
        {
            "mean_rank": ranks.mean() / RANKED_DRAWS,
            "coverage": counts[:, size // 10 : -size // 10].sum(axis=1) / len(ranks),
            "p_value": p_value,
            "uniform": p_value > FALSE_ALARMS / len(counts),
        }
    )


def _least_tail(counts: Ints) -> Floats:
    """Return the least binomial tail probability along each row's cumulative counts."""
    total, size = counts[0].sum(), counts.shape[1]
    values, shares = np.arange(total + 1)[:, None], np.arange(1, size) / size
    tails = np.minimum(binom.cdf(values, total, shares), binom.sf(values - 1, total, shares))
    return tails[counts.cumsum(axis=1)[:, :-1], np.arange(size - 1)].min(axis=1)


def _fitted_index(model: GrowthModel, sigma_at: str | None) -> Index:
    """Check that the model can be calibrated, and return the index of σ in its fits."""
    if not isinstance(model, GrowthModel):
        raise InputError(f"calibrate() takes a GrowthModel, not {type(model).__name__}.")
    design = problem_of(model).design
    unset = [name for name, scale in asdict(model.priors).items() if scale is None]
    if unset := [name for name in unset if name != "random_sd" or design.n_effects]:
        raise InputError(
            f"Calibration needs priors that do not follow the data. Set {listing(unset)} in "
            "priors=sg.Priors(...)."
        )
    if sigma_at is None:
        return design.index
    check_choice("sigma_at", sigma_at, _MEANS)
    if not design.n_effects or design.index not in _MEANS.values():
        raise InputError("sigma_at is for a model with random effects and a σ of a mean.")
    return _MEANS[sigma_at]
