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
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues

#: Gauss–Hermite nodes along each axis, by the number of effects.
_HERMITE_NODES = {2: 15, 3: 9}
#: One effect gets the trapezoid rule, which copes better with the sharp edge that a wholly censored
#: subject gives. These are its points, and its reach in SDs.
_POINTS, _REACH = 61, 7.5
_EP_SWEEPS = 6  # of expectation propagation, which only places the nodes


class EffectNodes:
    """The nodes of every subject of a design, under each draw.

    Attributes
    ----------
    effects : (nodes, draws, subjects, q) array
        Standard normal effects u.
    offset : (nodes, draws, rows) array
        z·b.
    """

    def __init__(self, values: RowValues, rough: bool = False) -> None:
        design, found = values.design, stand_ins(values, sweeps=_EP_SWEEPS)
        _, _, centre, root = found.covariance.innovations(found.residual)
        nodes, log_weights = _rule(design.n_effects, rough)
        self.effects = centre + np.einsum("dsqk,nk->ndsq", root, nodes)
        self.offset = np.einsum(
            "dnq,kdnq->kdn", values.loadings, self.effects[:, :, design.subject]
        )
        log_det = np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2)
        self._log_weights = log_weights[:, None, None] + log_det - (self.effects**2).sum(axis=3) / 2
        self._firsts = design.starts[:-1]

    def integrate(self, log_density: Floats) -> tuple[Floats, Floats]:
        """Return the subjects' log-likelihoods, and each node's posterior probability.

        `log_density` is that of each row given the `offset`.
        """
        terms = np.add.reduceat(log_density, self._firsts, axis=2) + self._log_weights
        total = logsumexp(terms, axis=0)
        return total, np.exp(terms - total)


def node_count(effects: int) -> int:
    """Return the size of the rule."""
    return len(_rule(effects, False)[0])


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
