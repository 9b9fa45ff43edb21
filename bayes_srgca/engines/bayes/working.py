"""Working sums, which give latent random effects coordinates that are near standard normal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.groups import level_numbers


class LevelSums(NamedTuple):
    """One random term's ZᵀWZ, ZᵀWX and ZᵀW(y − X·`beta`), for each of its levels.

    W is the precision of the errors and the later terms together.

    Attributes
    ----------
    term : int
        Its place among `Design.effect_blocks`.
    level : (rows,) array
    wz : (rows, effects) array
        WZ, by which the effects of the earlier terms lower the last sum.
    """

    zwz: Floats
    zwx: Floats
    zwr: Floats
    beta: Floats
    term: int
    level: Ints
    wz: Floats


def level_sums(
    design: Design, covariance: Covariance, residual: Floats, axes: Floats, beta: Floats
) -> list[LevelSums]:
    """Return the sums for ``z @ axes``: the groups', fewest levels first, then the subject's."""
    blocks, z, count = design.effect_blocks, design.z @ axes, design.n_effects
    own = len(blocks) - len(design.group_effects)
    levels = [design.subject] * own + [level_numbers(g, design.subject) for g in design.groups.T]
    loadings, found = np.array(covariance.loadings), []
    padded = np.pad(z, ((0, 0), (0, loadings.shape[2] - count)))
    wide = replace(covariance, loadings=padded[None]).wide[0]
    for term in sorted(range(len(blocks)), key=lambda term: (term < own, levels[term].max())):
        block, level = blocks[term], levels[term]
        loadings[..., block] = 0.0
        columns = np.column_stack([z, design.x, residual, wide])
        weighted = -replace(covariance, loadings=loadings).squares_gradient(columns).by_residual
        wz, wx, wr, by_level = np.split(weighted, np.cumsum([count, len(beta), 1]), axis=1)
        right = np.hstack([covariance.at_rows(by_level)[:, block], wx, wr])
        sums = np.zeros((level.max() + 1, block.stop - block.start, right.shape[1]))
        np.add.at(sums, level, z[:, block, None] * right[:, None, :])
        zwz, zwx, zwr = np.split(sums, [sums.shape[1], -1], axis=2)
        found.append(LevelSums(zwz, zwx, zwr[..., 0], beta, term, level, wz[:, block]))
    return found
