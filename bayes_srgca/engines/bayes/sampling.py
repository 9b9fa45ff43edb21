"""Draws from the posterior and from the prior, as traces that ArviZ reads."""

import numbers
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.definition import Builder, add_parameters
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.nuts import run_nutpie
from bayes_srgca.engines.bayes.plan import Plan, make_plan
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.engines.bayes.run import Arrays, Settings
from bayes_srgca.engines.bayes.variables import Variable
from bayes_srgca.errors import InputError, check_choice, check_count

TARGET_ACCEPT, TUNE = 0.95, 1000
#: With this many rows to a coordinate, a chart's posterior is near the normal that whitens it. Only
#: a scale for each coordinate and the step size are then left to learn.
_NEAR_NORMAL_ROWS, _NEAR_NORMAL_TUNE, _NEAR_NORMAL_ACCEPT = 10, 200, 0.9
_NEAR_NORMAL_SIZE = 100  # a smaller model counts as this, since its full warm-up is cheap
#: With more coordinates, learning a low-rank mass matrix costs far more than the sampling itself.
MAX_LOW_RANK = 250
# Until the diagonal has been learnt, most of a large run would go on trajectories of 1,023 steps.
_LARGE_DEPTH = 7
#: Latent effects stay in the trace while draws × subjects × effects is at most this.
MAX_LATENT_VALUES = 10_000_000
#: The limit on the values that a run holds in memory: 2 GB.
MAX_VALUES = 250_000_000
# A range that varies with time is confounded with the nugget and σ along curved ridges, where NUTS
# makes its U-turn too soon. This is then the least tree depth.
_CLOCK_DEPTH = 5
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
        Each chain makes `tune` warm-up draws, which are dropped, and then `draws`. The model
        decides a `tune` of None.
    seed : int
        The same seed gives the same draws, for any `cores`.
    sampler : {"nutpie", "pymc"}
    target_accept : float or None
        Higher values take smaller steps.
    cores : int or None
        By default nutpie runs a thread for each core, and PyMC one chain after another.
    progress : bool
    prior_scale : float
        Multiplies every prior scale.

    Returns
    -------
    xarray.DataTree
        With the groups ``posterior`` and ``sample_stats``.
    """
    check_choice("sampler", sampler, ("nutpie", "pymc"))
    settings = Settings(
        draws=check_count("draws", draws, 1, 1_000_000),
        tune=TUNE if tune is None else check_count("tune", tune, 10, 1_000_000),
        chains=check_count("chains", chains, 1, 1000),
        seed=seed,
        target_accept=_check_target(target_accept),
        cores=None if cores is None else check_count("cores", cores, 1, 10_000),
        progress=progress,
        min_depth=_CLOCK_DEPTH if _has_joint_clock(design) else 0,
    )
    plan = make_plan(design, pilot, priors, prior_scale)
    if _near_normal(plan) and sampler == "nutpie":
        # Where most rows are censored, the posterior has a steep side that needs smaller steps.
        relaxed = target_accept is None and not design.observations.censored.any()
        accept = _NEAR_NORMAL_ACCEPT if relaxed else settings.target_accept
        tune = _NEAR_NORMAL_TUNE if tune is None else settings.tune
        settings = replace(settings, tune=tune, target_accept=accept, low_rank=False)
    if sampler == "nutpie":
        settings = _for_size(settings, plan.size + plan.latent_size)
    coords = plan.coords(labels)
    latent = plan.latent_size * settings.chains * settings.draws <= MAX_LATENT_VALUES
    width = plan.size + latent * plan.latent_size + _STATISTICS_WIDTH
    if settings.chains * (settings.tune + settings.draws) * width > MAX_VALUES:
        raise InputError(
            f"{chains:,} chains of {settings.tune:,} + {draws:,} draws would need more than "
            f"{MAX_VALUES * 8 / 1e9:.0f} GB for this model. Ask for fewer draws or chains."
        )

    density = Density(plan, latent)
    if sampler == "nutpie":
        variables, statistics = run_nutpie(density, settings)
    else:
        from bayes_srgca.engines.bayes.pymc_nuts import run_pymc

        variables, statistics = run_pymc(plan, density, settings)
    attrs = {
        "inference_library": sampler,
        "inference_library_version": version(sampler),
        "tuning_steps": settings.tune,
        "target_accept": settings.target_accept,
        "max_treedepth": settings.max_depth,
    }
    posterior = _dataset(variables, density.dims, coords).assign_attrs(attrs)
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": _dataset(statistics, {}, coords)}
    )


def sample_prior(
    design: Design, labels: Labels, pilot: PointFit, priors: Priors, *, draws: int, seed: int
) -> xr.DataTree:
    """Return draws of the parameters from their priors, in the group ``prior``.

    They are independent, except under a roughness penalty. No formula draws from that prior, so
    they are then every tenth draw of NUTS.
    """
    draws = check_count("draws", draws, 1, 1_000_000)
    plan = make_plan(design, pilot, priors, observed=False)
    if plan.roughness:
        density, length = Density(plan, observed=False), draws * _PRIOR_THINNING
        settings = Settings(length, _PRIOR_TUNE, 1, seed, TARGET_ACCEPT, 1, False)
        settings = _for_size(settings, density.size)
        dims, chain = density.dims, run_nutpie(density, settings)[0]
        variables = {name: values[:, ::_PRIOR_THINNING].copy() for name, values in chain.items()}
    else:
        builder = _PriorBuilder(np.random.default_rng(seed))
        for _ in range(draws):
            add_parameters(builder, plan)
        dims, variables = builder.dims, {k: np.array([v]) for k, v in builder.draws.items()}
    return xr.DataTree.from_dict({"prior": _dataset(variables, dims, plan.coords(labels))})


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


def _near_normal(plan: Plan) -> bool:
    """Whether the coordinates come from the mode of a chart with many independent rows."""
    design = plan.design
    if any(any(curve.coefficients.prior.walks) for curve in plan.curves.values()):
        return False  # the scales of a walk stay strongly correlated, however many rows there are
    enough = len(design.y) >= _NEAR_NORMAL_ROWS * max(plan.size, _NEAR_NORMAL_SIZE)
    return design.extended and design.independent and not design.has_sites and enough


def _for_size(settings: Settings, coordinates: int) -> Settings:
    large = coordinates > MAX_LOW_RANK
    return replace(settings, low_rank=False, max_depth=_LARGE_DEPTH) if large else settings


def _has_joint_clock(design: Design) -> bool:
    return (
        design.process is not None and bool(design.others["range"].penalties) and not design.staged
    )


def _check_target(value: float | None) -> float:
    if value is None:
        return TARGET_ACCEPT
    if not (isinstance(value, numbers.Real) and 0 < value < 1):
        raise InputError(f"target_accept must be between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def _dataset(variables: Arrays, dims: dict[str, Any], coords: dict[str, Any]) -> xr.Dataset:
    data = xr.Dataset(
        {name: (("chain", "draw", *dims.get(name, ())), value) for name, value in variables.items()}
    )
    return data.assign_coords(
        {dim: coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
    )
