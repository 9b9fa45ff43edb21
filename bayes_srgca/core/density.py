"""The density of a row, given the model's values there. This is its one definition.

Each formula takes a namespace `xp` and a dict of arrays by row, so that it runs on NumPy arrays,
on arrays that carry derivatives, in the PyMC graph and on the sampler's tape. The dict may hold:

``y``, ``y_upper``, ``exact``, ``open_below``, ``open_above``
    `Observations.data`.
``median``, ``sigma``, ``total_sd``
    x·β, σ and √(zᵀBz + σ²).
``site_shift``, ``site_scale``, ``nugget``, ``lasting``, and the family's own names
    The curves that the model has.
``offset``
    z·b, where the random effects are given.
``noise``
    The variance that is added where a normal value stands in for an interval.
"""

from collections.abc import Mapping
from typing import Any

from bayes_srgca.core.families import Contaminated, Family
from bayes_srgca.core.intervals import LOG_ROOT_2PI, OPEN, log_probability

Rows = Mapping[str, Any]
SITE_CURVES = ("site_shift", "site_scale")


def normal_log_density(xp: Any, standardised: Any, log_sd: Any) -> Any:
    """Return it for each entry, given (value − mean)/SD."""
    return -0.5 * (standardised * standardised) - (log_sd + LOG_ROOT_2PI)


def warp(xp: Any, family: Family, y: Any, rows: Rows) -> tuple[Any, Any]:
    """Return the residual of y that is normal about zero, and the log of its slope in y."""
    residual, log_slope = y - rows["median"], 0.0
    if family.warps:
        residual, log_slope = family.warp(xp, y, rows["median"], rows["total_sd"], rows)
    if "site_shift" not in rows:
        return residual, log_slope
    centred = residual - rows["total_sd"] * rows["site_shift"]
    return centred * xp.exp(-rows["site_scale"]), log_slope - rows["site_scale"]


def unwarp(xp: Any, family: Family, residual: Any, rows: Rows) -> Any:
    """Return the y that has this residual."""
    if "site_shift" in rows:
        residual = residual * xp.exp(rows["site_scale"]) + rows["total_sd"] * rows["site_shift"]
    if not family.warps:
        return rows["median"] + residual
    return family.unwarp(xp, residual, rows["median"], rows["total_sd"], rows)


def residuals(xp: Any, family: Family, rows: Rows) -> dict[str, Any]:
    """Return ``residual`` and ``log_slope`` at ``y``, and ``upper`` at any ``y_upper``.

    No residual of a mixture is normal, so it has its whole `log_density` here, as ``mixture``.
    """
    if isinstance(family, Contaminated):
        main, *others = family.terms(xp, rows)
        return {"residual": rows["y"] - rows["median"], "mixture": xp.log(sum(others, main))}
    found = dict(zip(("residual", "log_slope"), warp(xp, family, rows["y"], rows), strict=True))
    if "y_upper" in rows:
        found["upper"] = warp(xp, family, rows["y_upper"], rows)[0]
    return found


def log_density(xp: Any, rows: Rows) -> Any:
    """Return each row's log density, or its log probability if it is an interval.

    The rows are independent, given any ``offset``. They include their `residuals`.
    """
    if "mixture" in rows:
        return rows["mixture"]

    def standardised(residual: Any) -> Any:
        return (residual - rows["offset"] if "offset" in rows else residual) / rows["sigma"]

    z = standardised(rows["residual"])
    density = normal_log_density(xp, z, xp.log(rows["sigma"])) + rows["log_slope"]
    if "exact" not in rows:
        return density
    upper = standardised(rows["upper"]) if "upper" in rows else z
    low = xp.where(rows["open_below"] > 0, xp.minimum(upper, 0.0) - OPEN, z)
    # An exact row gets an open end too, so that the branch that it does not take stays finite.
    high = xp.where(rows["open_above"] + rows["exact"] > 0, xp.maximum(z, 0.0) + OPEN, upper)
    return xp.where(rows["exact"] > 0, density, log_probability(xp, low, high))


def error_parts(xp: Any, rows: Rows) -> dict[str, Any]:
    """Split σ·e into the subject's permanent effect (``lasting``) and the rest.

    Returns ``sigma``, the SD of the second part; ``signal``, its correlation with the process's
    state; and the ``lasting_loading`` of the subject's standard normal effect, if there is one.
    """
    found = {"sigma": rows["sigma"]}
    if "lasting" in rows:
        found["sigma"] = rows["sigma"] / xp.sqrt(1 + rows["lasting"] * rows["lasting"])
        found["lasting_loading"] = found["sigma"] * rows["lasting"]
    if "nugget" in rows:
        found["signal"] = xp.sqrt(1 - rows["nugget"])
    if "noise" in rows:
        wider = xp.sqrt(found["sigma"] * found["sigma"] + rows["noise"])
        found |= {"signal": found.get("signal", 1.0) * found["sigma"] / wider, "sigma": wider}
    return found


def lasting_loadings(parts: Rows) -> list[Any]:
    """Return the loadings among `error_parts`."""
    return [values for name, values in parts.items() if name.endswith("_loading")]
