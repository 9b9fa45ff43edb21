"""Maximum likelihood under the shapes' sign constraints, with the random effects integrated out."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import Pull
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.likelihood import effect_means
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.search import TOLERANCE, Search
from bayes_srgca.engines.ml.smoothness import learn_roughness
from bayes_srgca.engines.ml.stages import chart_design, joined, process_objective
from bayes_srgca.engines.ml.start import flat_start, with_process, without_effects
from bayes_srgca.errors import InputError

_CEILING = 3.0  # times the largest σ, or else the largest residual, at the start
#: With several effects, quadrature to this tolerance is many times cheaper and finds nearly the
#: same maximum. A last climb at full accuracy then has little left to do.
_ROUGH = 1e-2


def fit_ml(design: Design, start: PointFit | None = None) -> PointFit:
    """Return `find_mode`, with a constant range and nugget pulled only enough to stay finite."""
    others = dict(design.others)
    for name, curve in design.others.items():
        if curve.pull and not curve.penalties and name not in design.family.shapes:
            others[name] = replace(curve, pull=Pull(curve.pull.centre, curve.pull.precision / 100))
    return find_mode(replace(design, others=others), start)


def find_mode(design: Design, start: PointFit | None = None) -> PointFit:
    """Maximise the exact likelihood, less the penalties and pulls, from `start` if one is given.

    Where σ varies or errors are correlated the likelihood can have several maxima. Without a
    `start` the search then runs from two, and the higher maximum is kept.

    Returns
    -------
    PointFit
        Its `history` holds what each run of the search gained in log-likelihood.
    """
    if design.staged:
        return _in_stages(design, start)
    if start is not None:
        start = replace(start, effects=effect_means(design, start.draws, 1.0)[0])
        return _Climb(_objective(design, start), start.draws).finish()
    if design.process is not None:
        return _with_process(design).finish()
    if design.extended:
        return _from_flat(design).finish()
    start = fit_irls(design)
    objective = _objective(design, start)
    climb = _Climb(objective, start.draws)
    # Quadrature is dear, so there a maximum that IRLS has all but reached gets no rival.
    settled = design.index == "conditional" and climb.search.converged and climb.search.rise < 1
    if design.index != "none" and not settled:
        pilot = fit_constant(design)
        flat = np.maximum(pilot.theta * design.sigma.anchors, design.theta_lower)
        climb = climb.or_better(_Climb(objective, replace(pilot, theta=flat).draws))
    return climb.finish()


def _in_stages(design: Design, start: PointFit | None) -> PointFit:
    chart = find_mode(chart_design(design), start)
    objective = process_objective(design, chart.draws)
    if start is not None:
        process = _Climb(objective, start.draws).finish()
    else:
        first = with_process(design, chart.draws)
        rival = _Climb(objective, with_process(design, chart.draws, apart_from=first))
        process = _Climb(objective, first).or_better(rival).finish()
    return replace(
        chart,
        effects=process.effects,
        converged=chart.converged and process.converged,
        history=np.append(chart.history, process.history),
        message=chart.message or process.message,
        others={name: v[0] for name, v in joined(chart.draws, process.draws).others.items()},
    )


def _objective(design: Design, start: PointFit) -> Objective:
    index = design.fitted_index(start.beta, start.effects)
    largest = sigma_draws(design.sigma, start.theta[None], index, design.level).max()
    return Objective(design, np.maximum(_CEILING * largest, start.theta))


def _wide_objective(design: Design, start: Draws) -> Objective:
    largest = np.abs(design.y - design.x @ start.beta[0]).max()
    return Objective(design, np.maximum(_CEILING * largest, start.theta[0]))


def _from_flat(design: Design) -> "_Climb":
    start = flat_start(design)
    return _Climb(_wide_objective(design, start), start)


def _with_process(design: Design) -> "_Climb":
    """Start from curves fitted without the process, with and without the random effects."""
    margins = _from_flat(without_effects(design.without_process())).draw
    first = with_process(design, margins)
    if design.n_effects:
        second = with_process(design, _from_flat(design.without_process()).draw)
    else:
        second = with_process(design, margins, apart_from=first)
    objective = _wide_objective(design, first)
    return _Climb(objective, first).or_better(_Climb(objective, second))


class _Climb:
    """One search from `start`: first for the roughness, and then to the maximum given that."""

    def __init__(self, objective: Objective, start: Draws) -> None:
        self._objective, design = objective, objective.design
        self._rough = design.index == "conditional" and design.n_effects > 1
        self._aim = 1e-6 if design.index == "conditional" or design.extended else 1e-9
        tolerance = _ROUGH if self._rough else None
        # R is moved off zero, where its gradient vanishes.
        x = objective.pack(start, 0.1 * np.median(RowValues(design, start).sigma))
        self._roughness, self._settled = objective.roughness(start), True
        self._tilt, evidence = np.zeros(len(x)), None
        if objective.node_counts:
            found = learn_roughness(objective, x, self._roughness, tolerance)
            x, self._roughness, self._tilt, self._settled, evidence = found
        self._penalty = objective.penalty_root(self._roughness)
        self.search = self._search(x, TOLERANCE / 10 if self._rough else self._aim, tolerance)
        self.height = self.search.best.value if evidence is None else evidence

    @property
    def draw(self) -> Draws:
        """The best point so far."""
        return self._objective.unpack(self.search.best.x[None], self._roughness[None])

    def or_better(self, rival: "_Climb") -> "_Climb":
        """Return the rival if it is clearly higher, or about as high where this one failed."""
        margin = 10 * TOLERANCE * (1 if self.search.converged else -1)
        return rival if rival.height > self.height + margin else self

    def finish(self) -> PointFit:
        """Reach full accuracy, drop the variances that are not needed, and restore the units."""
        objective, search, gains = self._objective, self.search, self.search.gains
        design, own = objective.design, objective.places["root"]
        if not np.isfinite(search.best.value) and design.family.positive:
            raise InputError(
                f"family={design.family.name!r} needs a median above zero in every row, and the "
                "formula gives none. Add an intercept, or use family='flexible'."
            )
        if self._rough:
            search = self._search(search.best.x, TOLERANCE / 10, None)
            gains = gains + search.gains
        x, q = search.best.x, math.isqrt(own.stop - own.start)
        axes, sds, _ = np.linalg.svd(x[own].reshape(q, q).T)
        singular = False
        for k in reversed(range(q)):
            fewer = np.r_[x[: own.start], (axes * sds * (np.arange(q) < k)).T.ravel()]
            if not self._evaluate(fewer)[0] > search.best.value - 10 * self._aim:
                break
            x, singular = fewer, True
        draw = objective.unpack(x[None], self._roughness[None])
        gain = search.gains[-1] if search.gains else np.inf
        message = f"the search stopped while the log-likelihood still rose by {gain:.1g} a run"
        if search.converged:
            message = "" if self._settled else "the curves' smoothness was still changing"
        return PointFit(
            draw.beta[0],
            draw.theta[0],
            draw.random_cov[0],
            effect_means(design, draw)[0],
            converged=not message,
            singular=singular,
            history=np.array(gains),
            message=message,
            others={name: values[0] for name, values in draw.others.items()},
        )

    def _search(self, x: Floats, aim: float, tolerance: float | None) -> Search:
        evaluate, lower = partial(self._evaluate, tolerance=tolerance), self._objective.lower
        return Search(evaluate, self._information, lower, x, aim)

    def _evaluate(self, x: Floats, tolerance: float | None = None) -> tuple[float, Floats]:
        value, gradient = self._objective.evaluate(x, tolerance)
        white = self._penalty @ x
        value += float(self._tilt @ x - white @ white / 2)
        return value, gradient + self._tilt - white @ self._penalty

    def _information(self, x: Floats) -> Floats:
        return self._objective.information(x) + self._penalty.T @ self._penalty
