"""Random effects in the graph: integrated out in closed form, or latent.

Write b = R e, with R Rᵀ = B and e standard normal. Given weights W = 1/σ² and residuals r from
the marginal mean, a subject's e is normal with precision C Cᵀ = I + RᵀZᵀWZR and mean C⁻ᵀ s,
where s = C⁻¹RᵀZᵀW r. With at most three effects, matrices are nested lists whose entries run
over subjects, and PyTensor fuses all their algebra into one loop.
"""

import math
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.distributions import Data, Tensor, positive
from bayes_srgca.engines.bayes.priors import LKJ_SHAPE

Vector = list[Tensor]
Matrix = list[Vector]  # of a triangular or symmetric matrix, row i holds columns 0 to i

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def covariance_root(data: Data, count: int) -> Tensor:
    """Add the priors on B, and ``random_cov`` and ``random_sd``; return R, on the scaled axes."""
    sd = positive("scaled_sd", data, "effect", learnt=0.0)
    root = sd[:, None] * _correlation_root(count) if count > 1 else sd[:, None]
    raw = pt.dot(data["effect_axes"], root)
    pm.Deterministic("random_sd", pt.sqrt((raw**2).sum(axis=1)), dims="effect")
    pm.Deterministic("random_cov", pt.dot(raw, raw.T), dims=("effect", "other_effect"))
    return root


def _correlation_root(count: int) -> Tensor:
    """The LKJ prior, by its partial correlations, which are independent betas on (−1, 1)."""
    pairs = [(i, j) for i in range(count) for j in range(i)]
    shapes = np.array([LKJ_SHAPE + (count - 2 - j) / 2 for _, j in pairs])
    partial_corr = 2 * pm.Beta("lkj_beta", shapes, shapes, dims="effect_pair") - 1
    entries = []
    for i in range(count):
        left = pt.constant(1.0, dtype="float64")
        for j in range(i):
            corr = partial_corr[pairs.index((i, j))]
            entries.append(left * corr)
            left = left * pt.sqrt(1 - corr**2)
        entries += [left] + [pt.constant(0.0, dtype="float64")] * (count - 1 - i)
    return pt.stack(entries).reshape((count, count))


def observe_integrated(data: Data, count: int, mean: Tensor, sigma: Tensor, root: Tensor) -> None:
    """Add ``y``, which is N(mean, Z B Zᵀ + diag σ²) within each subject."""
    pm.CustomDist(
        "y",
        mean,
        sigma,
        pt.dot(root.T, data["z"]),
        data["subject_of_row"],
        logp=partial(_integrated_logp, count),
        random=_integrated_random,
        signature="(n),(n),(q,n),(n)->(n)",
        class_name="NormalBySubject",
        observed=data["response"],
        dims="row",
    )


def _integrated_logp(
    count: int, value: Tensor, mean: Tensor, sigma: Tensor, loadings: Tensor, subject: Tensor
) -> Tensor:
    def by_subject(terms: Tensor) -> Tensor:
        return pt.zeros((subject[-1] + 1,))[subject].inc(terms)

    residual = (value - mean) / sigma
    columns = [loadings[i] / sigma for i in range(count)]
    gram = [[by_subject(columns[i] * columns[j]) for j in range(i + 1)] for i in range(count)]
    factor = _cholesky_plus_identity(gram)
    shift = _solve(factor, [by_subject(column * residual) for column in columns])
    rows = -0.5 * residual**2 - pt.log(sigma) - _LOG_ROOT_2PI
    return rows.sum() + (0.5 * _dot(shift, shift) - _log_det(factor)).sum()


def _integrated_random(
    mean: Any, sigma: Any, loadings: Any, subject: Any, rng: Any, size: Any
) -> Any:
    batch, subject = size or (), subject.ravel()
    scores = rng.standard_normal((*batch, loadings.shape[-2], subject[-1] + 1))
    noise = rng.standard_normal((*batch, len(subject)))
    return mean + (loadings * scores[..., subject]).sum(axis=-2) + sigma * noise


def latent_effects(data: Data, count: int, beta: Tensor, root: Tensor) -> Tensor:
    """Add the latent effects, and ``effects`` in the data's units; return z·b for each row.

    The sampler moves u = Cᵀe − s, with W held at working values. That is the centred form for a
    subject with much data and the non-centred form for one with little, and u is close to
    standard normal whatever β and B are. The prior of u is the one that makes e standard normal,
    so the working weights do not change the model.
    """
    span = range(count)
    lower = [[root[i, j] for j in range(i + 1)] for i in span]
    zwz = [[data["zwz"][i, j] for j in span] for i in span]
    zwr = [data["zwy"][i] - pt.dot(data["zwx"][i], beta) for i in span]

    def times_root(vector: Vector, j: int) -> Tensor:
        return _dot(vector[j:], [row[j] for row in lower[j:]])

    half = [[times_root(zwz[i], j) for i in span] for j in span]
    factor = _cholesky_plus_identity([[times_root(half[j], i) for j in range(i + 1)] for i in span])
    shift = _solve(factor, [times_root(zwr, j) for j in span])

    # The effects are added last to first, each normal given the later ones.
    scores: Vector = []
    for i in reversed(span):
        later = [row[i] for row in factor[i + 1 :]]
        centre = (_dot(later, scores) if scores else 0) - shift[i]
        moved = pm.CustomDist(
            f"latent_{i}",
            centre,
            factor[i][i],
            logp=_normal_logp,
            random=_normal_random,
            support_point=_zeros,
            class_name="Normal",
            shape=centre.shape,
            dims="subject",
        )
        scores.insert(0, (moved - centre) / factor[i][i])

    effects = [_dot(lower[i], scores[: i + 1]) for i in span]
    raw = pt.dot(data["effect_axes"], pt.stack(effects)).T
    pm.Deterministic("effects", raw, dims=("subject", "effect"))
    return _dot([data["z"][i] for i in span], [each[data["subject_of_row"]] for each in effects])


def _normal_logp(value: Tensor, centre: Tensor, sd: Tensor) -> Tensor:
    return -0.5 * ((value - centre) / sd) ** 2 - pt.log(sd) - _LOG_ROOT_2PI


def _normal_random(centre: Any, sd: Any, rng: Any, size: Any) -> Any:
    return rng.normal(centre, sd, size)


def _zeros(rv: Tensor, size: Tensor, centre: Tensor, sd: Tensor) -> Tensor:
    return pt.zeros_like(centre)


def _dot(left: Vector, right: Vector) -> Tensor:
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def _solve(factor: Matrix, vector: Vector) -> Vector:
    solution: Vector = []
    for row, entry in zip(factor, vector, strict=True):
        solution.append((entry - _dot(row[:-1], solution) if solution else entry) / row[-1])
    return solution


def _cholesky_plus_identity(gram: Matrix) -> Matrix:
    factor: Matrix = []
    for row in gram:
        left = _solve(factor, row[:-1])
        factor.append([*left, pt.sqrt(1 + (row[-1] - _dot(left, left) if left else row[-1]))])
    return factor


def _log_det(factor: Matrix) -> Tensor:
    return reduce(add, (pt.log(row[-1]) for row in factor))
