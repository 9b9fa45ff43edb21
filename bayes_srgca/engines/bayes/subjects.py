"""Random effects: integrated out in closed form, or latent.

Write b = R e, with R Rᵀ = B and e standard normal. Given weights W = 1/σ² and residuals r from
the marginal mean, a subject's e is normal with precision C Cᵀ = I + RᵀZᵀWZR and mean C⁻ᵀ s,
where s = C⁻¹RᵀZᵀW r. Matrices are nested lists, whose entries run over subjects.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import islice
from operator import add
from typing import Any

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.variables import Normal

Vector = list[Tensor]
Matrix = list[Vector]  # of a triangular or symmetric matrix, row i holds columns 0 to i


def pairs(count: int) -> list[tuple[int, int]]:
    """Return the places below the diagonal, in the order of the partial correlations."""
    return [(i, j) for i in range(count) for j in range(i)]


def covariance_root(xp: Any, sds: Vector, partial: Iterator[Tensor]) -> Matrix:
    """Return R, given the SDs and the partial correlations that parametrise the LKJ prior."""
    root = []
    for i, left in enumerate(sds):
        row = []
        for corr in islice(partial, i):
            row.append(left * corr)
            left = left * xp.sqrt(1 - corr * corr)
        root.append([*row, left])
    return root


def columns_of(xp: Any, root: Matrix) -> Vector:
    """Return the columns of a lower-triangular matrix, from the diagonal down."""
    return [xp.stack([row[j] for row in root[j:]]) for j in range(len(root))]


def integrated(xp: Any, residual: Tensor, loadings: Vector, subject: Ints) -> Tensor:
    """Return what the effects add to each subject's log-likelihood, given whitened r and ZR."""

    def by_subject(terms: Tensor) -> Tensor:
        return xp.add_at(terms, subject, int(subject[-1]) + 1)

    gram = [[by_subject(a * b) for b in loadings[: i + 1]] for i, a in enumerate(loadings)]
    factor = _cholesky_plus_identity(xp, gram)
    shift = _solve(factor, [by_subject(column * residual) for column in loadings])
    return 0.5 * dot(shift, shift) - reduce(add, (xp.log(row[-1]) for row in factor))


def latent(
    xp: Any, sample: Callable[..., Tensor], root: Matrix, zwz: Floats, zwr: Vector, dim: str
) -> Vector:
    """Add the latent effects with `sample`, and return b, given each level's ZᵀWZ and ZᵀW r.

    The sampler moves u = Cᵀe − s, with W held at working values. That is the centred form for a
    subject with much data and the non-centred form for one with little, and u is close to
    standard normal whatever β and B are. The prior of u is the one that makes e standard normal,
    so the working weights do not change the model.
    """
    span, prefix = range(len(root)), "" if dim == "subject" else f"{dim}_"

    def times_root(vector: Vector, j: int) -> Tensor:
        return dot([row[j] for row in root[j:]], vector[j:])

    half = [[times_root(list(np.transpose(zwz[:, i])), j) for i in span] for j in span]
    gram = [[times_root(half[j], i) for j in range(i + 1)] for i in span]
    factor = _cholesky_plus_identity(xp, gram)
    shift = _solve(factor, [times_root(zwr, j) for j in span])

    # The effects are added last to first, each normal given the later ones.
    standardised: Vector = []
    for i in reversed(span):
        later = [row[i] for row in factor[i + 1 :]]
        centre = dot(later, standardised) - shift[i] if standardised else -shift[i]
        moved = sample(Normal(f"{prefix}latent_{i}", dim, len(zwz)), centre, factor[i][i])
        standardised.insert(0, (moved - centre) / factor[i][i])
    return [dot(root[i], standardised[: i + 1]) for i in span]


def dot(left: Vector, right: Vector) -> Tensor:
    """Return the sum of the products of the entries."""
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def _solve(factor: Matrix, vector: Vector) -> Vector:
    solution: Vector = []
    for row, entry in zip(factor, vector, strict=True):
        solution.append((entry - dot(row[:-1], solution) if solution else entry) / row[-1])
    return solution


def _cholesky_plus_identity(xp: Any, gram: Matrix) -> Matrix:
    factor: Matrix = []
    for row in gram:
        left = _solve(factor, row[:-1])
        factor.append([*left, xp.sqrt(1 + (row[-1] - dot(left, left) if left else row[-1]))])
    return factor
