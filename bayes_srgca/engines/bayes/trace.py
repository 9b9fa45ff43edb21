"""From a trace to the layout that every result shares."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_srgca._types import Floats
from bayes_srgca.core.parameters import Draws


def draws_from_trace(trace: xr.DataTree) -> Draws:
    """Return the posterior's draws, or else the prior's, one chain after another."""
    group = trace["posterior" if "posterior" in trace.children else "prior"]

    def stacked(name: str) -> Floats:
        values = group[name].transpose("chain", "draw", ...).to_numpy()
        return np.ascontiguousarray(values.reshape(-1, *values.shape[2:]), dtype=float)

    beta = stacked("beta")
    cov = stacked("random_cov") if "random_cov" in group else np.empty((len(beta), 0, 0))
    return Draws(beta, stacked("theta"), cov, {name: stacked(name) for name in other_blocks(group)})


def other_blocks(group: Any) -> list[str]:
    """Return the names of the blocks beyond β, θ and B; ``roughness`` comes last."""
    names = [str(name) for name in group.data_vars if f"{name}_term" in group.dims]
    return sorted(names, key=lambda name: name == "roughness")
