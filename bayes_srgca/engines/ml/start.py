"""Where the searches start, beside the estimate of IRLS."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import eigh

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import minimise_quadratic
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import ROUGHNESS_SCALE, Curve, Predictor, Term, penalty_rows
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.processes import PROCESS_CURVES, SERIAL_CURVES
from bayes_srgca.core.survey import Survey
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.engines.likelihood import subject_logliks

_TRIMMED = 0.002  # of the rows at each end, and at least one
# A second start's log range is at least this far from the first's, to reach another maximum.
_MIN_LOG_RANGE_GAP = 1.5
# With no more rows than this, clipping one at each end would change too much of the data.
_TOO_FEW_TO_TRIM = 10
# A direction is unpenalised if the rows hold all but rounding error of its information.
_UNPENALISED = 1 - 1e-9
# The pilot has at most one penalised direction for this many rows, so that residuals are left.
_ROWS_PER_DIRECTION = 3
#: A family's guesses are compared on at most about this many distinct rows.
_MAX_ROWS = 6000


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
    lower = np.sort(curve.lower)  # the standardised columns with a sign come last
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
    others = {name: _prior_centre(curve) for name, curve in design.others.items()}
    return replace(pilot, beta=beta, theta=_flat_theta(design, sd), others=others).draws


def family_starts(design: Design, flat: Draws) -> list[Draws]:
    """Return the `flat_start`, moved to each of the family's guesses."""
    family, mean, starts = design.family, design.x @ flat.beta[0], []
    with np.errstate(invalid="ignore"):  # a median below zero is refused after the search
        gaps = np.log(design.y / mean) if family.positive else design.y - mean
    for shift, sd, levels in family.guesses(gaps):
        others = {n: flat.others[n] * each / family.shapes[n].centre for n, each in levels.items()}
        if family.positive:
            beta, sd = flat.beta * np.exp(shift), sd * np.median(mean) * np.exp(shift)
        else:
            beta = flat.beta + shift * _constant(design)
        theta = _flat_theta(design, sd)[None]
        starts.append(replace(flat, beta=beta, theta=theta, others={**flat.others, **others}))
    return starts


def condensed(design: Design) -> Design:
    """Return a design with about the same likelihood: equal rows once, and of many a sample."""
    seen, rng = design.observations, np.random.default_rng(0)
    # Rows have equal columns if they have equal values under random coefficients.
    keys = [
        curve.columns.times(rng.standard_normal((1, len(curve.lower))))[0]
        for curve in design.curves.values()
        if len(curve.columns)
    ]
    keys += seen.data.values()
    order = np.lexsort(keys[::-1])
    new = np.append(True, np.any([np.diff(each[order]) != 0 for each in keys], axis=0))
    stride = -(-int(new.sum()) // _MAX_ROWS)
    kept, row = order[stride // 2 :: stride], np.cumsum(new)[stride // 2 :: stride]
    _, first, which = np.unique(row, return_index=True, return_inverse=True)
    count = np.bincount(which, None if seen.weight is None else seen.weight[kept])
    some = design.take_rows(kept[first])
    units = np.arange(len(count))
    weights = Survey(count.astype(float), units, 0 * units, clustered=False)
    return replace(some, observations=replace(some.observations, survey=weights))


def _flat_theta(design: Design, sd: float) -> Floats:
    theta = design.theta_anchors * (math.log(sd) if design.sigma.link == "log" else sd)
    return np.maximum(theta, design.theta_lower)


def _prior_centre(curve: Curve) -> Floats:
    return curve.weak_prior.centre if curve.weak_prior else np.zeros(len(curve.lower))


def without_effects(design: Design) -> Design:
    """Return the design with no random effects."""
    index = "marginal" if design.index == "conditional" else design.index
    return replace(design, z=design.z[:, :0], index=index, group_effects=())


def with_process(design: Design, margins: Draws, apart_from: Draws | None = None) -> Draws:
    """Add to a fit without the process its best constant curves, on the grid of their starts.

    Ranges near that of `apart_from` are left out, so that a second search starts elsewhere.
    """
    centres = {n: _prior_centre(c) for n, c in design.others.items() if n in PROCESS_CURVES}
    grid = np.array(list(product(*(SERIAL_CURVES[name].starts for name in centres))))
    added = {name: grid[:, [k]] + centre for k, (name, centre) in enumerate(centres.items())}
    if margins.random_cov.shape[1] != design.n_effects:
        margins = replace(margins, random_cov=np.zeros((1, design.n_effects, design.n_effects)))
    trials = margins[np.zeros(len(grid), dtype=np.int64)]
    kept = {name: values for name, values in trials.others.items() if name != "roughness"}
    trials = replace(trials, others=kept | added)
    if apart_from is not None:
        clock = next(name for name in centres if design.others[name].link == "clock")
        gaps = added[clock][:, 0] - apart_from.others[clock].mean()
        trials = trials[np.abs(gaps) > _MIN_LOG_RANGE_GAP]
    index = "marginal" if design.index == "conditional" else design.index
    logliks = subject_logliks(replace(design, index=index), trials)[0].sum(axis=1)
    return trials[np.array([np.nanargmax(logliks)])]


def _positive_median(design: Design, beta: Floats, y: Floats) -> Floats:
    """Move β towards a constant curve until the median is well above zero in every row."""
    constant = np.median(y) * _constant(design)
    for share in (0.0, 0.01, 0.03, 0.1, 0.3, 1.0):
        mixed = (1 - share) * beta + share * constant
        if (design.x @ mixed).min() > y.min() / 2:
            return mixed
    return beta


def _constant(design: Design) -> Floats:
    """Return the β that raises the median by one, as nearly as its free columns can."""
    beta, free = np.zeros(design.x.shape[1]), ~design.nonnegative
    x = design.x[:, free]
    ones = np.ptp(x, axis=0) == 0
    if ones.any():
        beta[np.flatnonzero(free)[ones.argmax()]] = 1 / x[0, ones.argmax()]
    else:
        beta[free] = np.linalg.lstsq(x, np.ones(len(x)))[0]
    return beta
