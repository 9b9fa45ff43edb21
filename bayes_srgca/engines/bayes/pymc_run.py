"""A user's own run of the PyMC model, as a trace like those of `sampling`."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes.compat import as_tree, pm
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.errors import InputError, listing

_EFFECTS = ("random_sd", "random_cov")


def read_run(run: Any, graph: pm.Model, plan: Plan) -> tuple[xr.DataTree, list[str]]:
    """Return the trace of the parameters, and the run's variables that `graph` lacks."""
    if not (isinstance(run, xr.DataTree) or hasattr(run, "to_datatree")):
        raise InputError(f"from_pymc() takes what pm.sample() returns, not {type(run).__name__}.")
    tree = as_tree(run)
    if "posterior" not in tree.children:
        raise InputError(f"The run has no group 'posterior', only {listing(tree.children)}.")
    found = tree["posterior"].to_dataset()
    wanted = [*plan.curves, *["roughness"] * bool(plan.roughness), *_EFFECTS * bool(plan.effects)]
    if missing := [name for name in wanted if name not in found]:
        raise InputError(f"The run lacks {listing(missing)}: it is not a whole run of this model.")
    if "observed_data" in tree.children and "y" in tree["observed_data"]:
        _check_responses(tree["observed_data"]["y"].to_numpy(), graph["response"].get_value())
    variables = {name: _variable(found[name], graph) for name in wanted}
    for name, curve in plan.curves.items():
        lower = curve.coefficients.prior.lower
        if (variables[name].to_numpy()[..., np.isfinite(lower)] < 0).any():
            raise InputError(f"The run has negative draws of {name}, against the model's shape.")
        variables[name] = variables[name] + np.where(np.isfinite(lower), lower, 0.0)
    posterior = xr.Dataset(variables, attrs={"inference_library": "pymc"})
    statistics = tree["sample_stats"].to_dataset() if "sample_stats" in tree.children else {}
    by_draw = {
        name: each
        for name, each in statistics.items()
        if each.dims == ("chain", "draw") and each.dtype.kind in "biuf"
    }
    by_draw.setdefault(
        "diverging", xr.zeros_like(posterior["theta"][..., 0], bool).reset_coords(drop=True)
    )
    trace = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset(by_draw)})
    known = {*graph.named_vars, *(each.name for each in graph.value_vars)}
    return trace, [str(name) for name in found.data_vars if name not in known]


def _check_responses(sampled: Floats, own: Floats) -> None:
    if sampled.shape != own.shape or not np.allclose(sampled, own, rtol=1e-6, atol=0):
        raise InputError(
            f"The run observed other responses ({sampled.size:,}) than this model's "
            f"({own.size:,}). Give it to the model whose to_pymc() was sampled."
        )


def _variable(draws: xr.DataArray, graph: pm.Model) -> xr.DataArray:
    """Return `draws` under the model's labels, which they must have if they have any of text."""
    dims = tuple(graph.named_vars_to_dims[draws.name])
    coords: Any = {dim: list(graph.coords[dim]) for dim in dims}
    draws = draws.transpose("chain", "draw", ...)
    for own, theirs in zip(coords.values(), draws.dims[2:], strict=False):
        labels = draws[theirs].to_numpy().tolist()
        if len(labels) != len(own) or (isinstance(labels[0], str) and labels != own):
            raise InputError(
                f"The run's {draws.name} has the entries {listing(labels, 4)}, and this model's "
                f"has {listing(own, 4)}. Give it to the model whose to_pymc() was sampled."
            )
    if draws.ndim != 2 + len(dims) or not np.isfinite(draws).all():
        raise InputError(f"The run's draws of {draws.name} are not finite, or have other axes.")
    coords |= {dim: np.arange(draws.sizes[dim]) for dim in ("chain", "draw")}
    return xr.DataArray(draws.to_numpy().astype(float), coords, ("chain", "draw", *dims))
