"""Draws from the posterior and from the prior, as traces that ArviZ reads."""

import numbers
from collections import defaultdict
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bayes import convergence
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.definition import Builder, add_parameters
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.laplace import normal_draws
from bayes_srgca.engines.bayes.nuts import Arrays, Settings, run_chains
from bayes_srgca.engines.bayes.plan import Plan, coords_of, dim_of, make_plan
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.engines.bayes.variables import Variable
from bayes_srgca.errors import InputError, check_choice, check_count

#: Each sampler's warm-up and target acceptance. The default one's chains pool their warm-up.
DEFAULTS = {"builtin": (250, 0.8), "nutpie": (1000, 0.95), "pymc": (1000, 0.95)}
#: The chains of `approximate`, with the least number of draws that can be checked.
_QUICK = Settings(draws=250, tune=100, chains=2, seed=0, target_accept=0.75, long_enough=2.0)
#: From so many rows on, a normal approximation is tried first, as it needs few passes over them.
LARGE_ROWS = 20_000
# With more coordinates, the tree depth has a lower limit, as the deepest tree is kept in memory.
# Their orbits also all turn at π, so doubling one of nearly that length would be waste.
_MANY_COORDINATES, _LARGE_DEPTH, _LARGE_ORBIT = 250, 7, 2.5
#: Latent effects stay in the trace while draws × subjects × effects is at most this.
MAX_LATENT_VALUES = 10_000_000
#: The limit on the values that a run holds in memory: 2 GB.
MAX_VALUES = 250_000_000
_STATISTICS_WIDTH = 30  # about the numbers that a sampler records about each draw
_PRIOR_TUNE, _PRIOR_THINNING = 500, 10


def sample(
    design: Design,
    labels: Labels,
    pilot: PointFit,
    priors: Priors,
    *,
    draws: int,
    tune: int | None,
    chains: int,
    seed: int,
    sampler: str,
    target_accept: float | None,
    cores: int | None,
    progress: bool,
    prior_scale: float = 1.0,
) -> xr.DataTree:
    """Sample the posterior with NUTS.

    Parameters
    ----------
    design, labels, pilot, priors
        The model. `pilot` is its fit with a constant σ.
    draws, tune, chains : int
        Each chain makes `tune` warm-up draws, which are dropped, and then `draws`. The sampler
        decides a `tune` of None.
    seed : int
        The same seed gives the same draws, for any `cores`.
    sampler : {"builtin", "nutpie", "pymc"}
    target_accept : float or None
        Higher values take smaller steps.
    cores : int or None
        By default there is a thread for each core, but PyMC runs one chain after another.
    progress : bool
    prior_scale : float
        Multiplies every prior scale.

    Returns
    -------
    xarray.DataTree
        With the groups ``posterior`` and ``sample_stats``.
    """
    check_choice("sampler", sampler, tuple(DEFAULTS))
    usual_tune, usual_target = DEFAULTS[sampler]
    settings = Settings(
        draws=check_count("draws", draws, 1, 1_000_000),
        tune=usual_tune if tune is None else check_count("tune", tune, 10, 1_000_000),
        chains=check_count("chains", chains, 1, 1000),
        seed=seed,
        target_accept=usual_target if target_accept is None else _check_target(target_accept),
        cores=None if cores is None else check_count("cores", cores, 1, 10_000),
        progress=progress,
    )
    plan = make_plan(design, pilot, priors, prior_scale)
    latent = plan.latent_size * settings.chains * settings.draws <= MAX_LATENT_VALUES
    return _run(plan, labels, settings, convergence.STRICT, latent, sampler)


def approximate(
    design: Design,
    labels: Labels,
    pilot: PointFit,
    priors: Priors,
    draws: int,
    seed: int,
    prior_scale: float = 1.0,
) -> tuple[xr.DataTree, dict[str, float], list[str]]:
    """Return one chain of `draws`, the diagnostics of any NUTS, and why they cannot be trusted.

    They come from two short chains. A large table gets the normal approximation at the mode
    instead, if the likelihood bears that out.
    """
    large = len(design.y) >= LARGE_ROWS and priors == Priors() and prior_scale == 1
    if large and (blocks := normal_draws(design, draws, np.random.default_rng(seed))):
        dims: dict[str, Any] = {name: (dim_of(name),) for name in blocks}
        dims["random_cov"] = ("effect", "other_effect")
        posterior = _dataset({n: v[None] for n, v in blocks.items() if v.size}, dims, labels)
        return xr.DataTree.from_dict({"posterior": posterior}), {}, []
    settings = _QUICK._replace(draws=max(-(-draws // _QUICK.chains), _QUICK.draws), seed=seed)
    plan = make_plan(design, pilot, priors, prior_scale)
    trace = _run(plan, labels, settings, convergence.ROUGH, latent=False)
    chains = trace["posterior"].to_dataset()
    kept = np.linspace(0, settings.chains * settings.draws, draws, endpoint=False).astype(int)
    flat = {n: v.to_numpy().reshape(-1, *v.shape[2:])[None, kept] for n, v in chains.items()}
    posterior = _dataset(flat, {n: v.dims[2:] for n, v in chains.items()}, labels)
    return xr.DataTree.from_dict({"posterior": posterior}), *convergence.assess_roughly(trace)


def _run(
    plan: Plan,
    labels: Labels,
    settings: Settings,
    limits: convergence.Limits,
    latent: bool,
    sampler: str = "builtin",
) -> xr.DataTree:
    width = plan.size + latent * plan.latent_size + _STATISTICS_WIDTH
    if settings.chains * (settings.tune + settings.draws) * width > MAX_VALUES:
        raise InputError(
            f"{settings.chains:,} chains of {settings.tune:,} + {settings.draws:,} draws would "
            f"need more than {MAX_VALUES * 8 / 1e9:.0f} GB for this model. Ask for fewer draws or "
            "chains."
        )
    density, thinning = Density(plan, latent), 1

    def settled(variables: Arrays) -> bool:
        too_few = settings.chains * settings.draws < 2 * limits.ess  # for thinning to help
        return too_few or convergence.mixed(_dataset(variables, density.dims, labels), limits)

    if sampler == "builtin":
        if density.size > _MANY_COORDINATES:
            enough = min(settings.long_enough, _LARGE_ORBIT)
            settings = settings._replace(max_depth=_LARGE_DEPTH, long_enough=enough)
        variables, statistics, thinning = run_chains(density, settings, settled)
    else:
        from bayes_srgca.engines.bayes.other_samplers import run_sampler

        variables, statistics = run_sampler(sampler, plan, density, settings)
    library = "bayes_srgca" if sampler == "builtin" else sampler
    attrs = {
        "inference_library": library,
        "inference_library_version": version(library),
        "tuning_steps": settings.tune,
        "target_accept": settings.target_accept,
        "max_treedepth": settings.max_depth,
        "thinning": thinning,
    }
    posterior = _dataset(variables, density.dims, labels).assign_attrs(attrs)
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": _dataset(statistics, {}, labels)}
    )


def sample_prior(
    design: Design, labels: Labels, pilot: PointFit, priors: Priors, *, draws: int, seed: int
) -> xr.DataTree:
    """Return draws of the parameters from their priors, in the group ``prior``.

    They are independent, except under a roughness penalty or a shape with a turn. No formula draws
    from such a prior, so they are then every tenth draw of NUTS.
    """
    draws = check_count("draws", draws, 1, 1_000_000)
    plan = make_plan(design, pilot, priors, observed=False)
    if plan.roughness or any(curve.terms.turns for curve in design.curves.values()):
        density, length = Density(plan, observed=False), draws * _PRIOR_THINNING
        settings = Settings(length, _PRIOR_TUNE, 1, seed, DEFAULTS["builtin"][1])
        dims, chain = density.dims, run_chains(density, settings)[0]
        variables = {name: values[:, ::_PRIOR_THINNING].copy() for name, values in chain.items()}
    else:
        builder = _PriorBuilder(np.random.default_rng(seed))
        for _ in range(draws):
            add_parameters(builder, plan)
        dims, variables = builder.dims, {k: np.array([v]) for k, v in builder.draws.items()}
    return xr.DataTree.from_dict({"prior": _dataset(variables, dims, labels)})


class _PriorBuilder(Builder):
    """Draws each variable as it is added."""

    xp = np

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.draws: dict[str, list[Tensor]] = defaultdict(list)
        self.dims: dict[str, tuple[str, ...]] = {}

    def sample(self, variable: Variable, *given: Tensor) -> Tensor:
        self.derive(variable.name, (variable.dim,), lambda: variable.draw(self._rng, *given))
        return self.draws[variable.name][-1]

    def derive(self, name: str, dims: tuple[str, ...], value: Callable[[], Tensor]) -> None:
        self.draws[name].append(value())
        self.dims[name] = dims

    def penalise(self, name: str, log_density: Tensor) -> None:
        raise TypeError("A prior with a penalty cannot be drawn from directly.")


def _check_target(value: float) -> float:
    if not (isinstance(value, numbers.Real) and 0 < value < 1):
        raise InputError(f"target_accept must be between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def _dataset(variables: dict[Any, Any], dims: dict[Any, Any], labels: Labels) -> xr.Dataset:
    coords = coords_of(labels)
    data = xr.Dataset(
        {name: (("chain", "draw", *dims.get(name, ())), value) for name, value in variables.items()}
    )
    return data.assign_coords(
        {dim: coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
    )
