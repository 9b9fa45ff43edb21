"""Between draws and parameters under readable names."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_srgca._types import Floats
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.processes import PROCESS_CURVES, SERIAL_CURVES
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError, listing

#: For a link, the maps from a coefficient to the value shown, and back. A log's may be zero.
_SHOWN: dict[str, tuple[Any, Any]] = {
    "identity": (np.asarray, np.asarray),
    "clock": (np.exp, np.log),
    "logit": (expit, logit),
    "log": (np.exp, lambda value: np.log(value + 1e-300)),
}
_LINKS = {name: each.link for name, each in SERIAL_CURVES.items()} | {"roughness": "log"}
# An eigenvalue of a correlation matrix may be this far below zero by rounding.
_ROUNDING = 1e-8


def named_draws(spec: Specification, draws: Draws) -> pd.DataFrame:
    """Return a row per draw and a column per parameter: β, θ, SDs, correlations and others.

    A range, a nugget's share and a roughness are stored as logs or logits, and shown untransformed.
    """
    names, columns, stop = [*spec.fixed.names, *spec.sigma.names], [draws.beta, draws.theta], 0
    for term in spec.random_terms:
        effects, place = term.terms.names, slice(stop, stop := stop + term.terms.width)
        cov = draws.random_cov[:, place, place]
        columns.append(sd := np.sqrt(np.diagonal(cov, axis1=1, axis2=2)))
        names += [f"sd({effect}|{term.column})" for effect in effects]
        for i, j in itertools.combinations(range(len(effects)), 2):
            names.append(f"cor({effects[i]},{effects[j]}|{term.column})")
            product = sd[:, i] * sd[:, j]
            # An effect with no variance has no covariance either: its correlation counts as zero.
            correlation = cov[:, i, j] / np.where(product > 0, product, np.inf)
            columns.append(np.clip(correlation, -1, 1)[:, None])
    for block, block_names in spec.other_names.items():
        names += block_names
        columns.append(_SHOWN[_LINKS.get(block, "identity")][0](draws.others[block]))
    return pd.DataFrame(np.hstack(columns), columns=pd.Index(names, name="parameter"))


def read_parameters(
    spec: Specification, beta: Any, theta: Any, random_cov: Any, others: Mapping[str, Any]
) -> Draws:
    """Check a user's values of the parameters, and return them as one draw."""
    beta, theta = _vector("beta", beta, spec.fixed.names), _vector("theta", theta, spec.sigma.names)
    if spec.sigma.basis.link == "identity" and ((theta < 0).any() or not theta.any()):
        raise InputError("theta cannot be negative, or all zero: σ would not be positive.")
    count = len(spec.effect_names)
    cov = _numbers("random_cov", [] if random_cov is None else random_cov)
    if cov.size != count * count:
        raise InputError(
            f"random_cov must be the {count} × {count} covariance matrix of the random effects; "
            f"it has {cov.size} values."
        )
    cov = cov.reshape(count, count)
    term = spec.effect_terms
    if cov[term[:, None] != term].any():
        raise InputError(
            "random_cov must be zero between the effects of different terms. Its order is "
            f"{listing(spec.effect_names)}."
        )
    unit = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    scaled = cov / np.outer(unit, unit)
    definite = (np.diag(cov) >= 0).all() and (np.linalg.eigvalsh(scaled) > -_ROUNDING).all()
    if not (definite and np.allclose(scaled, scaled.T)):
        raise InputError("random_cov must be symmetric and positive semi-definite.")
    return Draws(beta[None], theta[None], cov[None], _others(spec, others))


def _others(spec: Specification, given: Mapping[str, Any]) -> dict[str, Floats]:
    """Read the blocks of a family and a correlation, as `named_draws` shows them.

    ``parts`` holds all the family's curves that have no argument of their own.
    """
    names, blocks = dict(spec.other_names), {}
    if sides := [block for block in spec.shapes if block not in given]:
        names["parts"] = tuple(name for block in sides for name in names[block])
    for block, values in given.items():
        if values is None and block in names and block in SERIAL_CURVES.keys() - PROCESS_CURVES:
            values = 0.0  # normal steps
        if (values is None) == (block in names):
            need = "needs" if values is None else "has no"
            raise InputError(f"The model {need} {block}=. Its parameters are in summary().")
        if values is not None:
            stored = _SHOWN[_LINKS.get(block, "identity")][1]
            with np.errstate(all="ignore"):
                blocks[block] = stored(_vector(block, values, names[block])[None])
            if not np.isfinite(blocks[block]).all():
                raise InputError(f"{block} {SERIAL_CURVES[block].demand}.")
    if sides:
        ends = np.cumsum([len(names[block]) for block in sides])
        blocks |= zip(sides, np.split(blocks.pop("parts"), ends[:-1], axis=1), strict=True)
    return blocks


def _vector(name: str, given: Any, names: Sequence[str]) -> Floats:
    """Read values in the order of `names`, or labelled by them."""
    labelled = isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index)
    if labelled or isinstance(given, Mapping):
        if missing := [each for each in names if each not in given]:
            raise InputError(f"{name} has no value for {listing(missing)}.")
        given = [given[each] for each in names]
    values = _numbers(name, given).ravel()
    if len(values) != len(names):
        raise InputError(
            f"{name} needs {len(names)} values, for {listing(names)}; it has {len(values)}."
        )
    return values


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {given!r}.") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} must hold finite numbers.")
    return values
