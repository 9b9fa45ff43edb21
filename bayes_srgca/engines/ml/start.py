"""Where the search starts for a model that IRLS does not cover."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import minimise_quadratic
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import ROUGHNESS_SCALE, Curve, Predictor, Term, penalty_rows
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.engines.likelihood import subject_logliks

_TRIMMED = 0.002  # of the rows at each end, and at least one
_RANGES = np.geomspace(1e-3, 30, 14)  # as shares of the span of time
_NUGGETS = (-6.0, -4.0, -2.0, 0.0)  # as logits
_FIRST_LASTING = 1.0  # half of the variance; at zero the gradient would vanish
# A second start's log range is at least this far from the first's, to reach another maximum.
_MIN_LOG_RANGE_GAP = 1.5
# With no more rows than this, clipping one at each end would change too much of the data.
_TOO_FEW_TO_TRIM = 10
# A direction is unpenalised if the rows hold all but rounding error of its information.
_UNPENALISED = 1 - 1e-9
# The pilot has at most one penalised direction for this many rows, so that residuals are left.
_ROWS_PER_DIRECTION = 3


def fit_pilot(design: Design, y: Floats | None = None) -> PointFit:
    """Fit the mean and the random effects with independent normal errors of one SD, unweighted.

    The rows need not determine every coefficient of a penalised mean. It is fitted in the
    directions that they tell more about than a typical penalty does, and then given its shape.
    The groups' effects are left at zero.
    """
    if shared := sum(design.group_effects):
        fit, last = fit_pilot(design.without_groups(), y), (0, shared)
        effects = np.pad(fit.effects, [(0, 0), last])
        return replace(fit, random_cov=np.pad(fit.random_cov, last), effects=effects)
    curve, y = design.curves["beta"], design.y if y is None else y
    design = replace(design.with_normal_errors(), observations=Observations(y))
    if not curve.penalties:
        return fit_constant(design)
    axes, columns = curve.standardised
    x = curve.triangle @ axes
    rows = penalty_rows(curve.penalties, len(axes)) @ axes * design.unit / ROUGHNESS_SCALE
    gram = 10 * x.T @ x  # as if σ were a third of the response's spread
    total = gram + rows.T @ rows
    shares, directions = eigh(gram, total)
    most = max(len(design.y) // _ROWS_PER_DIRECTION, int((shares > _UNPENALISED).sum()))
    kept = directions[:, shares > 0.5][:, -most:]
    if design.n_effects:
        free = Predictor([Term.free(kept.shape[1])])
        fit = fit_constant(replace(design, x=design.x @ (axes @ kept), mean=free))
    else:  # least squares, with no copy of the columns
        beta = np.linalg.solve(kept.T @ x.T @ x @ kept, columns.totals(y)[0] @ kept)
        sd = np.sqrt(np.mean((y - columns.times((kept @ beta)[None])[0]) ** 2))
        fit = PointFit(beta, np.array([sd]), np.empty((0, 0)), np.empty((design.n_subjects, 0)))
    lower = np.where(axes[design.nonnegative].any(axis=0), 0.0, -np.inf)
    shaped = np.maximum(kept @ fit.beta, lower)
    minimise_quadratic(total, total @ (shaped - kept @ fit.beta), lower, shaped)
    return replace(fit, beta=axes @ shaped)


def flat_start(design: Design) -> Draws:
    """Return the pilot's mean, with every other curve constant. An outlier does not move it."""
    ordered, cut = np.sort(design.y), max(int(_TRIMMED * len(design.y)), 1)
    y = (
        np.clip(design.y, ordered[cut], ordered[-1 - cut])
        if len(ordered) > _TOO_FEW_TO_TRIM
        else design.y
    )
    y = y if np.ptp(y) else design.y
    pilot = fit_pilot(design, y)
    beta = _positive_median(design, pilot.beta, y) if design.family.positive else pilot.beta
    offset = design.random_part(pilot.effects)
    sd = max(pilot.theta[0], math.sqrt(np.mean((y - design.x @ beta - offset) ** 2)))
    theta = design.theta_anchors * (math.log(sd) if design.sigma.link == "log" else sd)
    theta = np.maximum(theta, design.theta_lower)
    others = {name: _prior_centre(curve) for name, curve in design.others.items()}
    return replace(pilot, beta=beta, theta=theta, others=others).draws


def _prior_centre(curve: Curve) -> Floats:
    return curve.weak_prior.centre if curve.weak_prior else np.zeros(len(curve.lower))


def without_effects(design: Design) -> Design:
    """Return the design with no random effects."""
    index = "marginal" if design.index == "conditional" else design.index
    return replace(design, z=design.z[:, :0], index=index, group_effects=())


def with_process(design: Design, margins: Draws, apart_from: Draws | None = None) -> Draws:
    """Add to a fit without the process the best constant range and nugget on a grid.

    Ranges near that of `apart_from` are left out, so that a second search starts elsewhere.
    """
    clock = design.others["range"].columns.dense()
    logs = np.log(_RANGES * np.ptp(clock.sum(axis=1)))
    if apart_from is not None:
        logs = logs[np.abs(logs - apart_from.others["range"].mean()) > _MIN_LOG_RANGE_GAP]
    nuggets = _NUGGETS if "nugget" in design.others else (0.0,)
    grid = {"range": np.repeat(logs, len(nuggets)), "nugget": np.tile(nuggets, len(logs))}
    if "lasting" in design.others:
        grid["lasting"] = np.full(len(grid["range"]), _FIRST_LASTING)
    if margins.random_cov.shape[1] != design.n_effects:
        margins = replace(margins, random_cov=np.zeros((1, design.n_effects, design.n_effects)))
    trials = margins[np.zeros(len(grid["range"]), dtype=np.int64)]
    added = {
        name: np.outer(values, np.ones(len(design.others[name].lower)))
        for name, values in grid.items()
        if name in design.others
    }
    kept = {name: values for name, values in trials.others.items() if name != "roughness"}
    trials = replace(trials, others=kept | added)
    index = "marginal" if design.index == "conditional" else design.index
    logliks = subject_logliks(replace(design, index=index), trials)[0].sum(axis=1)
    return trials[np.array([np.nanargmax(logliks)])]


def _positive_median(design: Design, beta: Floats, y: Floats) -> Floats:
    """Move β towards a constant curve until the median is well above zero in every row."""
    free = ~design.nonnegative
    constant = np.zeros(len(beta))
    constant[free] = np.linalg.lstsq(design.x[:, free], np.full(len(y), np.median(y)))[0]
    for share in (0.0, 0.01, 0.03, 0.1, 0.3, 1.0):
        mixed = (1 - share) * beta + share * constant
        if (design.x @ mixed).min() > y.min() / 2:
            return mixed
    return beta
