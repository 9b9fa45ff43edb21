"""The integral over a subject's random effects, where some of its rows are intervals.

The integrand is log-concave. The rule is laid over the normal approximation that expectation
propagation gives.
"""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from bayes_srgca._types import Floats
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.density import Rows
from bayes_srgca.core.dual import Dual, chained, values_of, variables
from bayes_srgca.core.propagation import MAX_SWEEPS, held_stand_ins, stand_ins
from bayes_srgca.core.rows import RowValues, covariance_of

#: Gauss–Hermite nodes along each axis, by the number of effects.
_HERMITE_NODES = {2: 15, 3: 9}
#: One effect gets the trapezoid rule, which copes better with the sharp edge that a wholly censored
#: subject gives. These are its points, and its reach in SDs.
_POINTS, _REACH = 61, 7.5
_EP_SWEEPS = 6  # of expectation propagation


def has_stand_ins(design: Design) -> bool:
    """Whether the rows have intervals, and are not independent."""
    return design.observations.has_intervals and not design.independent


def needs_quadrature(design: Design) -> bool:
    """Whether the rows have intervals, and are independent given a subject's own effects."""
    return has_stand_ins(design) and design.process is None and not design.group_effects


def node_count(design: Design) -> int:
    """Return the size of the design's rule; one if it needs none."""
    return len(_rule(design.n_effects, False)[0]) if needs_quadrature(design) else 1


def normal_rows(values: RowValues, rough: bool) -> dict[str, Floats]:
    """Return `held_stand_ins`; `rough` ones are enough to place the nodes."""
    return held_stand_ins(values, stand_ins(values, sweeps=_EP_SWEEPS if rough else MAX_SWEEPS))


def by_quadrature(design: Design, parts: Rows, normal: Rows, rough: bool = False) -> Dual:
    """Return each subject's log-likelihood in its first row, with slopes if the `parts` have any.

    Arrays are (draws, rows). The parts with `normal` stand-ins place the nodes. The slopes of a
    log integral are those of its integrand's log, averaged over the nodes.
    """
    covariance, subject = covariance_of(design, normal), design.subject
    _, _, centre, root = covariance.innovations(normal["residual"])
    nodes, log_weights = _rule(design.n_effects, rough)
    effects = centre + np.einsum("dsqk,nk->ndsq", root, nodes)
    log_det = np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2)
    log_weights = log_weights[:, None, None] + log_det - (effects**2).sum(axis=3) / 2

    given, effects = values_of(parts), effects[:, :, subject]
    given["offset"] = np.einsum("dnq,kdnq->kdn", covariance.loadings, effects)
    varies = any(isinstance(each, Dual) for each in parts.values())
    names = given.keys() & {"residual", "upper", "sigma", "offset"} if varies else ()
    found = Dual.of(density.log_density(np, given | variables({n: given[n] for n in names})))
    terms = np.add.reduceat(found.value, design.starts[:-1], axis=2) + log_weights
    total, by = logsumexp(terms, axis=0), {}
    if varies:
        shares = np.exp(terms - total)[..., subject]
        by_loadings = np.einsum("kdn,kdnq->qdn", shares * found.slopes.pop("offset"), effects)
        by = {name: (shares * each).sum(axis=0) for name, each in found.slopes.items()}
        by |= zip(density.loadings(parts), by_loadings, strict=True)
    return chained(total[:, subject] * design.first, by, parts)


@cache
def _rule(effects: int, rough: bool) -> tuple[Floats, Floats]:
    """Return nodes v, and the logs of weights for the integral of f(v)/√(2π)^effects."""
    if effects == 1:
        nodes, step = np.linspace(-_REACH, _REACH, _POINTS - 14 * rough, retstep=True)
        return nodes[:, None], np.full(len(nodes), np.log(step / np.sqrt(2 * np.pi)))
    nodes, weights = hermegauss(_HERMITE_NODES[effects] - 2 * rough)
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    grid = np.array(list(product(range(len(nodes)), repeat=effects)))
    return nodes[grid], logs[grid].sum(axis=1)
