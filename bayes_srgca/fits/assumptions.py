"""Notice data that run against a stated shape, or that push σ to zero.

A shape is enforced whatever the data say, so only a comparison with the unconstrained fit can
show that it is wrong. Each test asks for a departure that is both significant and large.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri

from bayes_srgca._types import Floats
from bayes_srgca.checks.ties import is_tied_baseline
from bayes_srgca.core.algebra import inverse_root
from bayes_srgca.core.arrays import ON_FLOOR, Design
from bayes_srgca.core.curves import Predictor, Term
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.processes import WEAK_PRIOR_SD
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.turns import to_steps
from bayes_srgca.design.terms import Spline
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml.curvature import level_sds
from bayes_srgca.engines.ml.start import fit_pilot
from bayes_srgca.fits.problem import Problem
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, SigmaBasis
from bayes_srgca.splines.turns import Turn

#: The significance level. Every fit runs these tests, so a sound one must almost never fail.
_ALPHA = 1e-4
#: The smallest effects that get a warning, in residual SDs and as a share of σ. They are twice
#: those of check(), which is there for the milder ones.
_MIN_MEAN_SHIFT, _MIN_SIGMA_SHIFT = 0.2, 0.2
#: The shapes that are tested, by σ's link. Log σ shares only its direction with σ. Of
#: a sigmoid σ, the bins show no more than that.
_TESTED = {"identity": SHAPES, "log": ("increasing", "decreasing", "sigmoid", "unimodal")}
#: A sample of about so many rows shows any departure that is large.
_MAX_ROWS = 20_000
#: A sample understates what the data say of a correlation, so only huge tables are sampled for it.
_MAX_CORRELATION_ROWS = 200_000
#: A parameter that keeps over this share of its prior SD owes much to the prior.
_MAX_PRIOR_SD_SHARE = 0.5
#: The bins of residuals: enough to show a turn, each with enough rows for a near-normal mean.
_MAX_BINS, _MIN_BIN_ROWS = 10, 12
#: The SD of a half-normal value, over its mean.
_HALF_NORMAL_CV = 0.76


def mean_against_shape(problem: Problem) -> list[str]:
    """Return a message if the mean fits much better without its shape constraint."""
    if not (problem.design.nonnegative.any() or problem.design.mean.turns):
        return []
    if problem.design.has_sites or problem.design.observations.censored.any():
        return []  # the pilot would take the sites' shifts, or the limits, for a bend in the curve
    design, constrained = problem.design.with_normal_errors(), problem.pilot
    if turns := problem.design.mean.turns:
        design = _in_steps(design, turns, constrained.beta)
        constrained = fit_pilot(design)
    unbounded = Predictor(Term.free(len(term.lower), term.penalty) for term in design.mean)
    free = fit_pilot(replace(design, mean=unbounded))
    against = design.nonnegative & (free.beta < 0)
    residual_sd = np.std(design.y - design.x @ free.beta)
    shift = np.std(design.x @ (free.beta - constrained.beta)) / residual_sd
    if not against.any() or shift < _MIN_MEAN_SHIFT:
        return []
    # Random effects can absorb a wrong mean, which only the subjects' likelihoods then show.
    gains = [_logliks(design, free) - _logliks(design, constrained)]
    gains.append(_residuals(design, constrained) ** 2 - _residuals(design, free) ** 2)
    # 4(Σd)²/Σd² is the likelihood ratio, corrected for a variance that is not constant.
    robust = max(4 * max(gain.sum(), 0) ** 2 / (gain @ gain) for gain in gains)
    if min(robust, 2 * gains[0].sum()) < chdtri(against.sum(), _ALPHA):
        return []
    fixed = problem.spec.fixed
    worst = np.argmin(np.where(against, free.beta * design.x.std(axis=0), 0))
    spline = fixed.products[np.searchsorted(np.cumsum(fixed.widths), worst, side="right")][-1]
    assert isinstance(spline, Spline)
    return [
        f"The data run against the shape {spline.basis.shape!r} of the mean in {spline.x.label!r}, "
        f"most at {fixed.names[worst]}: without the shape, the curve moves by {shift:.1f} SDs. "
        "The fit keeps the shape, so its centiles will be off. Check the data, or try a higher df "
        "or another shape."
    ]


def _in_steps(design: Design, turns: tuple[Turn, ...], beta: Floats) -> Design:
    """Return the design in which signs give the shapes whose turns lie nearest to `beta`."""
    curve = design.curves["beta"]
    rows = curve.spanning_rows(condensed=True)
    matrix, lower = to_steps(turns, curve.lower, beta, inverse_root(rows.T @ rows))
    inverse, terms = np.linalg.inv(matrix), []
    for at, (_, penalty, *_) in design.mean.placed:
        penalty = penalty and penalty._replace(rows=penalty.rows @ inverse[at, at])
        terms.append(Term(lower[at], penalty))
    return replace(design, x=design.x @ inverse, mean=Predictor(terms))


def sigma_problems(problem: Problem, draws: Draws) -> list[str]:
    """Return messages if the residuals run against σ's shape, or sit on its floor."""
    design = problem.design
    if design.index == "none":
        return _tied_baseline(problem)
    step = -(-len(design.y) // _MAX_ROWS)
    design = design.take_rows(np.flatnonzero(design.subject % step == 0))
    draw = draws.mean()
    # One closed form serves every fit: effects predicted with σ at the median, as IRLS starts.
    values = RowValues(design, draw)
    normal = stand_ins(values, sweeps=3)
    residuals = normal.residual[0] - normal.covariance.smoothed(normal.residual)[0][0]
    index = design.index_values(values.median[0], design.y - residuals)
    sigma = design.sigma_at(draw.theta, index)[0]
    messages = _tied_baseline(problem)
    on_floor = sigma < ON_FLOOR * design.sigma_floor
    lead = f"σ is on its floor, {design.sigma_floor:.2g}, for {on_floor.sum() * step:,} of the rows"
    if on_floor.any() and not design.observations.exact[on_floor].any():
        messages = [
            f"{lead}. They are all censored or rounded, so the data do not show their spread, and "
            "centiles there are too narrow. Give σ df='auto', or use sample()."
        ]
    elif on_floor.any():
        messages = [
            f"{lead}: the fitted mean passes through them exactly, as at a lone end point or a "
            "visit where every value is the same. Centiles there are too narrow, and the "
            "log-likelihood means little. If a visit's values are all the same, leave it out. "
            "Otherwise use sample(); with random effects, fit('ml') also reaches the floor less "
            "often than IRLS."
        ]
    plain = design.process is None and not (design.family.warps or design.has_sites)
    if not plain or design.observations.coarse or problem.spec.sigma.terms.width:
        return messages  # the test below is for independent normal errors; check() has others
    # Predicted effects shrink the residuals, and not all by the same share.
    leverage = replace(values.covariance, sigma=sigma[None]).leverage()[0]
    sizes = np.abs(residuals) / np.sqrt(np.maximum(1 - leverage, 1e-12))
    basis = design.sigma
    if basis.link == "log":  # σ's basis has more columns than there are bins
        basis = SigmaBasis(basis.shape, Knots(1, basis.knots.interior[2::3], basis.knots.boundary))
    turns = basis.turns[:1] if basis.shape == "unimodal" else ()
    splits = [each for turn in turns for each in np.linalg.inv(turn.to_steps)]
    for level in range(design.sigma.levels if basis.shape in _TESTED[design.sigma.link] else 0):
        rows = design.level == level
        columns = basis.pieces(index[rows])
        cones = [columns @ each for each in splits] or [columns]
        if all(_against_shape(each, index[rows], sizes[rows]) for each in cones):
            return [
                *messages,
                f"The spread of the data runs against the shape {design.sigma.shape!r} of σ in "
                f"{problem.spec.sigma.label}. The fit keeps the shape, so its centiles will be "
                "too wide in one part and too narrow in another. Try another shape, or 'free'.",
            ]
    return messages


def correlation_problems(problem: Problem, draws: Draws) -> list[str]:
    """Return messages if the data leave the range or the nugget with over half its prior SD."""
    design = problem.design
    if design.process is None:
        return []
    step = -(-len(design.y) // _MAX_CORRELATION_ROWS)
    design, draw = design.take_rows(np.flatnonzero(design.subject % step == 0)), draws.mean()
    advice = {
        "range": "The visits may be too far apart to show a correlation, or too few. Forecasts "
        "at other gaps than the data's are then unreliable.",
        "nugget": "The visits cannot tell errors of measurement from the process. Forecasts over "
        "shorter gaps than the data's are then unreliable; try leaving nugget=True out.",
    }
    messages = []
    for block, sd in level_sds(design, draw, [n for n in advice if n in design.others]).items():
        if sd > _MAX_PRIOR_SD_SHARE * WEAK_PRIOR_SD:
            messages.append(f"The data do not fix the {block} of the correlation. {advice[block]}")
    return messages


def _tied_baseline(problem: Problem) -> list[str]:
    """Return a message if all values at baseline are equal; σ need not reach its floor for that."""
    time, response, rows = problem.spec.time, problem.spec.response.column, problem.rows
    if time is None:
        return []
    exact = rows.design.observations.exact  # intervals may well be equal
    times, at = rows.table[time].to_numpy()[exact], problem.spec.extent.ranges[time][0]
    if at not in times or not is_tied_baseline(rows.design.y[exact], times):
        return []
    return [
        f"Every value of {response!r} at {time} {at:g} is the same, which normal errors cannot "
        "give. Centiles near that visit are wrong, and it distorts σ. Leave it out."
    ]


def _against_shape(columns: Floats, index: Floats, sizes: Floats) -> bool:
    """Whether binned |residuals| need negative coefficients of σ's `columns`."""
    count = min(len(sizes) // _MIN_BIN_ROWS, _MAX_BINS)
    if count < 2 or not sizes.any():
        return False
    bins = np.array_split(np.argsort(index, kind="stable"), count)
    basis = np.array([columns[each].mean(axis=0) for each in bins])
    means = np.array([sizes[each].mean() for each in bins])
    constrained = basis @ nnls(basis, means)[0]
    scale = np.maximum(np.maximum(means, constrained), 1e-3 * means.max())
    # Heavy tails make the means noisier than normal errors would.
    relative = np.concatenate([sizes[b] / s for b, s in zip(bins, scale, strict=True)])
    spread = max(relative.std(), _HALF_NORMAL_CV)
    basis, means = basis / scale[:, None], means / scale
    free, _, rank, _ = np.linalg.lstsq(basis, means)
    shift = np.linalg.norm(basis @ free - basis @ nnls(basis, means)[0])
    significant = (shift / spread) ** 2 * len(sizes) / count > chdtri(max(rank - 1, 1), _ALPHA)
    return bool(significant and shift / np.sqrt(count) > _MIN_SIGMA_SHIFT)


def _logliks(design: Design, fit: PointFit) -> Floats:
    return subject_logliks(design, fit.draws)[0][0]


def _residuals(design: Design, fit: PointFit) -> Floats:
    return design.y - design.x @ fit.beta - design.random_part(fit.effects)
