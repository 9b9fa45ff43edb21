"""Draws from the posterior and from the prior, as traces that ArviZ reads."""

import numbers
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.compiled import LOCK, Density
from bayes_srgca.engines.bayes.graph import assemble, coordinates
from bayes_srgca.engines.bayes.inputs import Arrays, graph_inputs
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.engines.bayes.samplers import Settings, run_nutpie, run_pymc
from bayes_srgca.errors import InputError, check_choice, check_count

TARGET_ACCEPT = 0.93
#: Under learnt scales, chains trade slowly among the coefficients of a convex or concave mean.
#: They then make this many transitions for each draw that is kept.
CURVED_THINNING = 4
#: Latent effects stay in the trace while draws × subjects × effects is at most this.
MOST_LATENT_VALUES = 10_000_000
#: The limit on the values that a run holds in memory: 2 GB.
MOST_VALUES = 250_000_000
_STATISTICS_WIDTH = 30  # about the numbers that a sampler records about each draw


def sample(
    design: Design,
    labels: Labels,
    pilot: PointFit,
    priors: Priors,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    sampler: str,
    target_accept: float | None,
    cores: int | None,
    progress: bool,
    prior_scale: float = 1.0,
    thin: int = 1,
) -> xr.DataTree:
    """Sample the posterior with NUTS.

    Parameters
    ----------
    design, labels, pilot, priors
        The model. `pilot` is its fit with a constant σ.
    draws, tune, chains : int
        Each chain makes `tune` warm-up draws, which are dropped, and then `draws`.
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
    thin : int
        Multiplies the transitions that are made for each kept draw.

    Returns
    -------
    xarray.DataTree
        With the groups ``posterior`` and ``sample_stats``.
    """
    check_choice("sampler", sampler, ("nutpie", "pymc"))
    thin *= CURVED_THINNING if design.curved and priors.beta is None else 1
    settings = Settings(
        draws=check_count("draws", draws, 1, 1_000_000) * thin,
        tune=check_count("tune", tune, 10, 1_000_000),
        chains=check_count("chains", chains, 1, 1000),
        seed=seed,
        target_accept=_check_target(target_accept),
        cores=None if cores is None else check_count("cores", cores, 1, 10_000),
        progress=progress,
    )
    structure, arrays = graph_inputs(design, pilot, priors, prior_scale)
    coords = coordinates(design, labels)
    latent = design.n_subjects * design.n_effects if structure.latent else 0
    dropped = latent if latent * settings.chains * settings.draws > MOST_LATENT_VALUES else 0
    width = design.x.shape[1] + design.sigma.size + latent - dropped + _STATISTICS_WIDTH
    if settings.chains * (settings.tune + settings.draws) * width > MOST_VALUES:
        raise InputError(
            f"{chains:,} chains of {tune:,} + {draws:,} draws would need more than "
            f"{MOST_VALUES * 8 / 1e9:.0f} GB for this model. Ask for fewer draws or chains."
        )

    def kept(dims: dict[str, Any]) -> list[str]:
        return [name for name in dims if not (dropped and "subject" in dims[name])]

    if sampler == "nutpie":
        density = Density(structure, arrays, coords)
        dims = density.compiled.outputs
        positions, statistics = run_nutpie(density, density.size - dropped, settings)
        variables = density.variables(positions[:, thin - 1 :: thin], kept(dims))
    else:
        with LOCK:
            model = assemble(structure, arrays, coords)
        dims = _dimensions(model)
        variables, statistics = run_pymc(model, kept(dims), settings)
        variables = {name: values[:, thin - 1 :: thin] for name, values in variables.items()}
    # A divergence counts, also in a transition that is not kept.
    diverging = statistics["diverging"].reshape(settings.chains, -1, thin).any(axis=2)
    statistics = {name: values[:, thin - 1 :: thin] for name, values in statistics.items()}
    statistics["diverging"] = diverging

    attrs = {
        "inference_library": sampler,
        "inference_library_version": version(sampler),
        "tuning_steps": settings.tune,
        "target_accept": settings.target_accept,
        "thin": thin,
    }
    posterior = _dataset(variables, dims, coords).assign_attrs(attrs)
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": _dataset(statistics, {}, coords)}
    )


def sample_prior(
    design: Design, labels: Labels, pilot: PointFit, priors: Priors, *, draws: int, seed: int
) -> xr.DataTree:
    """Return independent draws of β, θ and B from their priors, in the group ``prior``."""
    draws = check_count("draws", draws, 1, 1_000_000)
    coords = coordinates(design, labels)
    with LOCK:
        model = assemble(*graph_inputs(design, pilot, priors), coords)
        dims = {name: dims for name, dims in _dimensions(model).items() if "subject" not in dims}
        # These few small operations run sooner in Python than they compile.
        values = pm.draw([model[name] for name in dims], draws, seed, mode="FAST_COMPILE")
    variables = {
        name: np.reshape(value, (1, draws, *(len(coords[dim]) for dim in dims[name])))
        for name, value in zip(dims, values, strict=True)
    }
    return xr.DataTree.from_dict({"prior": _dataset(variables, dims, coords)})


def _check_target(value: float | None) -> float:
    if value is None:
        return TARGET_ACCEPT
    if not (isinstance(value, numbers.Real) and 0 < value < 1):
        raise InputError(f"target_accept must be between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def _dimensions(model: Any) -> dict[str, tuple[str, ...]]:
    traced = model.free_RVs + model.deterministics
    return {each.name: tuple(model.named_vars_to_dims[each.name]) for each in traced}


def _dataset(variables: Arrays, dims: dict[str, Any], coords: dict[str, Any]) -> xr.Dataset:
    data = xr.Dataset(
        {name: (("chain", "draw", *dims.get(name, ())), value) for name, value in variables.items()}
    )
    return data.assign_coords(
        {dim: coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
    )
