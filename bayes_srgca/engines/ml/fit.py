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
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.likelihood import effect_means
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.search import TOLERANCE, Search
from bayes_srgca.engines.ml.smoothness import SETTLED, learn_roughness
from bayes_srgca.engines.ml.stages import chart_design, joined, process_design
from bayes_srgca.engines.ml.start import flat_start, with_process, without_effects
from bayes_srgca.engines.ml.steps import fit_steps
from bayes_srgca.errors import InputError

_CEILING = 3.0  # times the largest σ, or else the largest residual, at the start
#: With several effects, quadrature to this tolerance is many times cheaper and finds nearly the
#: same maximum. A last climb at full accuracy then has little left to do.
_ROUGH = 1e-2
#: A refit stops within about a tenth of a standard error, which a bootstrap's bands do not show.
_REFIT_SETTLED = 0.02


def fit_ml(design: Design, start: PointFit | None = None) -> PointFit:
    """Return `find_mode`, with a constant range and nugget pulled only enough to stay finite."""
    loose = {
        name: replace(curve, pull=Pull(curve.pull.centre, curve.pull.precision / 100))
        for name, curve in design.others.items()
        if name in ("range", "nugget") and curve.pull and not curve.penalties
    }
    return find_mode(
        replace(design, others=dict(design.others) | loose) if loose else design, start
    )


def find_mode(design: Design, start: PointFit | None = None) -> PointFit:
    """Maximise the exact likelihood, less the penalties and pulls, from `start` if one is given.

    Where σ varies or errors are correlated the likelihood can have several maxima. Without a
    `start` the search then runs from two, and the higher maximum is kept. A `start` is the estimate
    of a bootstrap; in a survey's, the roughness stays that of the estimate.

    Returns
    -------
    PointFit
        Its `history` holds what each run of the search gained in log-likelihood.
    """
    if design.staged:
        return _in_stages(design, start)
    if start is not None:
        start = replace(start, effects=effect_means(design, start.draws, 1.0)[0])
        return _Climb(_objective(design, start), start.draws, refit=True).finish()
    if design.process is not None:
        return _with_process(design).finish()
    if design.extended:
        return _from_flat(design).finish()
    start = fit_irls(design)
    objective = _objective(design, start)
    climb = _Climb(objective, start.draws)
    # Skip the second start if it needs integrals and ML gained under 1 over IRLS.
    settled = design.index == "conditional" and climb.search.converged and climb.search.rise < 1
    if design.index != "none" and not settled:
        pilot = fit_constant(design)
        flat = np.maximum(pilot.theta * design.sigma.anchors, design.theta_lower)
        climb = climb.or_better(_Climb(objective, replace(pilot, theta=flat).draws))
    return climb.finish()


def _in_stages(design: Design, start: PointFit | None) -> PointFit:
    chart = find_mode(chart_design(design), start)
    normal = process_design(design)
    objective = Objective(normal, chart=chart.draws)
    if start is not None:
        process = _Climb(objective, start.draws, refit=True).finish()
    else:
        first = with_process(normal, chart.draws)
        rival = _Climb(objective, with_process(normal, chart.draws, apart_from=first))
        process = _Climb(objective, first).or_better(rival).finish()
    both = joined(chart.draws, process.draws)
    others = {name: values[0] for name, values in both.others.items()}
    if "steps" in design.others:
        others["steps"] = np.array(fit_steps(design, both)[:1])
    return replace(
        chart,
        effects=process.effects,
        converged=chart.converged and process.converged,
        history=np.append(chart.history, process.history),
        message=chart.message or process.message,
        others=others,
    )


def _objective(design: Design, start: PointFit) -> Objective:
    if design.sigma.link == "log":
        return Objective(design)
    largest = design.sigma_at(
        start.theta[None], design.fitted_index(start.beta, start.effects)
    ).max()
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

    def __init__(self, objective: Objective, start: Draws, refit: bool = False) -> None:
        self._objective, design = objective, objective.design
        self._rough = design.index == "conditional" and design.n_effects > 1
        self._aim = 1e-6 if design.index == "conditional" or design.extended else 1e-9
        tolerance, settled = _ROUGH if self._rough else None, _REFIT_SETTLED if refit else SETTLED
        # R is moved off zero, where its gradient vanishes.
        least = 0.1 * np.median(RowValues(design, start).sigma) if design.n_effects else 0.0
        x = objective.pack(start, least)
        self._roughness, self._settled = objective.roughness(start), True
        self._reml, self._gains, evidence = np.zeros(len(x)), list[float](), None
        if objective.node_counts:
            held = refit and design.observations.survey is not None
            found = learn_roughness(objective, x, self._roughness, tolerance, settled, held)
            x, self._roughness, self._reml, self._settled, evidence, self._gains = found
            if not design.n_effects:  # telling a variance from zero takes more digits
                self._aim = settled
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
        objective, search, gains = self._objective, self.search, self._gains + self.search.gains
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
        value += float(self._reml @ x - white @ white / 2)
        return value, gradient + self._reml - white @ self._penalty

    def _information(self, x: Floats) -> Floats:
        return self._objective.information(x) + self._penalty.T @ self._penalty
