"""The differences between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import datetime
import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayes_srgca._types import Floats

_ARVIZ_0 = version("arviz").startswith("0.")


def _stamp_arviz_notice() -> None:
    """Record that ArviZ 0.23 has announced its successor today, so that its import does not.

    ArviZ renames one temporary file for this, so of two processes that import it at once, one can
    fail. Here the date is written in place, and each writes the same bytes.
    """
    from platformdirs import user_cache_path  # ArviZ 0.23.4 requires it

    stamp = user_cache_path("arviz", "arviz", ensure_exists=True) / "daily_warning"
    today = datetime.date.today().isoformat().encode()
    if not stamp.exists() or stamp.read_bytes() != today:
        stamp.touch()
        with stamp.open("r+b") as file:
            file.write(today)
            file.truncate()


if _ARVIZ_0:
    _stamp_arviz_notice()
with warnings.catch_warnings():
    # The notice can still come at midnight.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
    import arviz as az
    import pymc as pm

# PyMC imports ArviZ, so the package takes it from here.
__all__ = ["as_tree", "az", "for_arviz", "loo", "pm"]


def as_tree(trace: Any) -> xr.DataTree:
    """Return what ``pm.sample`` gave as a DataTree."""
    return trace if isinstance(trace, xr.DataTree) else trace.to_datatree()


def for_arviz(trace: xr.DataTree) -> Any:
    """Return a trace as the installed ArviZ takes it."""
    return az.from_datatree(trace) if _ARVIZ_0 else trace


def loo(log_lik: Floats) -> tuple[Floats, Floats, Floats]:
    """Leave each subject out by Pareto-smoothed importance sampling.

    Parameters
    ----------
    log_lik : (chains, draws, subjects) array

    Returns
    -------
    elpd, p_loo, pareto_k : (subjects,) arrays
    """
    chains, draws, _ = log_lik.shape
    data = xr.Dataset({"y": (("chain", "draw", "subject"), log_lik)})
    likelihood = np.exp(log_lik - log_lik.max(axis=(0, 1)))
    ess = az.ess(data.copy(data={"y": likelihood}), method="mean")["y"].to_numpy()
    finite = ess[np.isfinite(ess)]
    efficiency = float(finite.mean()) / (chains * draws) if len(finite) else 1.0
    groups = {"posterior": data, "log_likelihood": data}
    trace = az.InferenceData(**groups) if _ARVIZ_0 else xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        # The caller gets every k, and names the subjects.
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto", UserWarning)
        # A subject's log-likelihood is a sum over its rows on purpose.
        warnings.filterwarnings("ignore", "The point-wise LOO is the same", UserWarning)
        result = az.loo(trace, pointwise=True, reff=efficiency)
    elpd = np.asarray(result.loo_i if _ARVIZ_0 else result.elpd_i)
    fitted = logsumexp(log_lik, axis=(0, 1)) - np.log(chains * draws)
    return elpd, fitted - elpd, np.asarray(result.pareto_k)
