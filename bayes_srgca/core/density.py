"""The model's density. This is its one definition, for ML, Laplace, NUTS, PyMC and `loglik`.

It has three steps: `row_values` of the coefficients, the `parts_of` each row, and their
`log_likelihood`. They are formulas in a namespace `xp`, and run on NumPy arrays, on arrays that
carry derivatives, in the PyMC graph and on the sampler's tape. An engine brings what is not
elementwise: its `Splines`, and an `Integral` over a subject's effects and correlated errors.

The formulas pass a dict of arrays by row, which may hold:

``y``, ``y_upper``, ``exact``, ``open_below``, ``open_above``, ``weight``
    `Observations.data`, and a survey's weights.
``median``, ``sigma``, ``total_sd``
    x·β, σ and √(zᵀBz + σ²).
``site_shift``, ``site_scale``, ``nugget``, ``lasting``, and the family's own names
    The curves that the model has.
``lag``
    The step of a process's clock from the subject's row before.
``offset``, ``loading_k``
    z·b for the random effects that are given, and the columns of z·R for those that are not.
``stand_in``, ``noise``, ``cavity``, ``cavity_sd``, ``overlap``
    The normal values that stand in for intervals; see `propagation.held_stand_ins`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from bayes_srgca.core.arrays import Design
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import LINKS
from bayes_srgca.core.families import Family
from bayes_srgca.core.intervals import LOG_ROOT_2PI, OPEN, log_probability

Rows = Mapping[str, Any]
#: Given the parts, it returns terms by row that add up to the log density of a subject's residuals.
Integral = Callable[[Rows], Any]
SITE_CURVES = ("site_shift", "site_scale")


class Splines(ABC):
    """How an engine evaluates splines. Its arrays belong to the namespace `xp`."""

    xp: Any

    def at_rows(self, name: str, columns: Columns, coefficients: Any) -> Any:
        """Return ``columns @ coefficients``."""
        return columns.dense() @ coefficients

    @abstractmethod
    def sigma_of_mean(self, design: Design, mean: Any, theta: Any) -> Any:
        """Return σ where its index is a `mean`, which moves with the parameters."""


def curve_values(splines: Splines, design: Design, blocks: Rows, names: Iterable[str]) -> Rows:
    """Return curves at the rows, given their `blocks` of coefficients; for a clock, ``lag``."""
    xp, found = splines.xp, {}
    for name in names:
        curve = design.curves[name]
        key, columns = ("lag", design.lags) if curve.link == "clock" else (name, curve.columns)
        inner, outer = LINKS[curve.link]
        found[key] = outer(xp, splines.at_rows(name, columns, inner(xp, blocks[name])))
    return found


def row_values(
    splines: Splines, design: Design, blocks: Rows, effects: Sequence[Any], offset: Any = None
) -> dict[str, Any]:
    """Return the model's values, given the loadings of all random `effects`, and any `offset`."""
    rows = dict(curve_values(splines, design, blocks, ["beta", *design.others]))
    median = rows["median"] = rows.pop("beta")

    def sigma_at(mean: Any) -> Any:
        if design.index in ("marginal", "conditional"):
            return splines.sigma_of_mean(design, mean, blocks["theta"])
        return curve_values(splines, design, blocks, ["theta"])["theta"]

    own = design.index == "conditional" and offset is not None
    rows["sigma"] = sigma_at(median + offset if own else median)
    if design.warped:
        sigma = sigma_at(median) if own else rows["sigma"]
        squares = (each * each for each in effects)
        rows["total_sd"] = splines.xp.sqrt(sum(squares, sigma * sigma)) if effects else sigma
    return rows | ({} if offset is None else {"offset": offset})


def loadings(rows: Rows) -> dict[str, Any]:
    """Return those of the standard normal effects that are still to be integrated out."""
    return {name: values for name, values in rows.items() if name.startswith("loading_")}


def independent(rows: Rows) -> bool:
    """Return whether the rows are independent, given these values."""
    return "lag" not in rows and not loadings(rows)


def parts_of(xp: Any, family: Family, rows: Rows) -> Rows:
    """Add `Family.parts` and `error_parts`, with any stand-ins in the place of intervals.

    The stand-ins move with their intervals, but are not propagated anew. Expectation propagation is
    stationary in them, so where they were held the value and the gradient are its own.
    """
    parts = family.parts(xp, rows)
    if "stand_in" in parts:
        centre = middle(parts)
        cavity = {"offset": centre + parts["cavity"], "sigma": parts["cavity_sd"]}
        factor = xp.where(
            parts["exact"] > 0, 0.0, log_density(xp, parts | cavity) - rows["overlap"]
        )
        parts |= {"residual": centre + parts["stand_in"], "log_slope": parts["log_slope"] + factor}
    return error_parts(xp, parts)


def middle(parts: Rows) -> Any:
    """Return the residual halfway between the ends of each row."""
    return (parts["residual"] + parts.get("upper", parts["residual"])) / 2


def error_parts(xp: Any, rows: Rows) -> dict[str, Any]:
    """Split σ·e into the subject's permanent effect (``lasting``) and the rest.

    ``sigma`` becomes the SD of the second part, and ``signal`` is its correlation with the
    process's state. The first part is one more effect, with a loading.
    """
    found = dict(rows)
    if "lasting" in rows:
        found["sigma"] = rows["sigma"] / xp.sqrt(1 + rows["lasting"] * rows["lasting"])
        found["loading_lasting"] = found["sigma"] * rows["lasting"]
    if "nugget" in rows:
        found["signal"] = xp.sqrt(1 - rows["nugget"])
    if "noise" in rows:
        wider = xp.sqrt(found["sigma"] * found["sigma"] + rows["noise"])
        found |= {"signal": found.get("signal", 1.0) * found["sigma"] / wider, "sigma": wider}
    return found


def log_likelihood(xp: Any, parts: Rows, integral: Integral | None = None) -> Any:
    """Return each row's term. Only `independent` rows need no `integral`."""
    terms = log_density(xp, parts) if integral is None or independent(parts) else integral(parts)
    terms = terms + parts["log_slope"]
    return terms * parts["weight"] if "weight" in parts else terms


def log_density(xp: Any, parts: Rows) -> Any:
    """Return that of each residual given any ``offset``; for an interval, its log probability."""

    def standardised(residual: Any) -> Any:
        return (residual - parts["offset"] if "offset" in parts else residual) / parts["sigma"]

    z = standardised(parts["residual"])
    density = normal_log_density(xp, z, xp.log(parts["sigma"]))
    if "exact" not in parts:
        return density
    upper = standardised(parts["upper"]) if "upper" in parts else z
    low = xp.where(parts["open_below"] > 0, xp.minimum(upper, 0.0) - OPEN, z)
    # An exact row gets an open end too, so that the branch that it does not take stays finite.
    high = xp.where(parts["open_above"] + parts["exact"] > 0, xp.maximum(z, 0.0) + OPEN, upper)
    return xp.where(parts["exact"] > 0, density, log_probability(xp, low, high))


def normal_log_density(xp: Any, standardised: Any, log_sd: Any) -> Any:
    """Return it for each entry, given (value − mean)/SD."""
    return -0.5 * (standardised * standardised) - (log_sd + LOG_ROOT_2PI)
