"""Maximum likelihood under the shapes' sign constraints, with the random effects integrated out."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import WeakPrior
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.rows import RowValues
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.engines.irls.rounds import fit_irls, irls_applies
from bayes_srgca.engines.likelihood import UNCHECKED, effect_means
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.parts import SIDE_MARGIN, condensed, part_starts
from bayes_srgca.engines.ml.search import TOLERANCE, Search
from bayes_srgca.engines.ml.smoothness import ROUND_GAIN, learn_roughness
from bayes_srgca.engines.ml.stages import chart_design, joined, process_design
from bayes_srgca.engines.ml.start import flat_start, with_process, without_effects
from bayes_srgca.engines.ml.steps import fit_steps
from bayes_srgca.engines.ml.turns import search_turns
from bayes_srgca.errors import InputError

_SIGMA_CEILING = 3.0  # times the largest σ, or else the largest residual, at the start
#: With several effects, quadrature to this tolerance is many times cheaper and finds nearly the
#: same maximum. A last search at full accuracy then has little left to do.
_ROUGH_TOLERANCE = 1e-2
#: A refit stops within about a tenth of a standard error, which a bootstrap's bands do not show.
_REFIT_GAIN = 0.02
# ML divides the precision of the weak priors on a constant range and nugget by this.
_PRIOR_WIDENING = 100
# If ML gains less log-likelihood than this over IRLS, a second start that needs integrals over the
# random effects is not worth its time.
_SMALL_GAIN = 1
# A search stops at a step that gains less than this. The paper's model with a closed-form
# likelihood is cheap enough for more digits.
_MIN_GAIN, _MIN_GAIN_CLOSED_FORM = 1e-6, 1e-9
# The random effects' SDs start at this share of σ or more, as R's gradient vanishes at zero.
_MIN_START_SD = 0.1
# Two log-likelihoods differ if they are this many times their stopping tolerance apart.
_CLEAR_MARGIN = 10


def fit_ml(design: Design, start: PointFit | None = None) -> PointFit:
    """Return `find_mode`, with just enough prior on a constant range and nugget to stay finite."""
    widened = {
        name: replace(curve, weak_prior=WeakPrior(prior.centre, prior.precision / _PRIOR_WIDENING))
        for name, curve in design.others.items()
        if name in ("range", "nugget") and (prior := curve.weak_prior) and not curve.penalties
    }
    return find_mode(
        replace(design, others=dict(design.others) | widened) if widened else design, start
    )


def find_mode(design: Design, start: PointFit | None = None) -> PointFit:
    """Maximise the exact likelihood, with penalties and weak priors, from `start` if given.

    With the paper's σ, or with correlated errors, the likelihood can have several maxima. Without a
    `start` the search then runs from two, and the higher maximum is kept. A model that goes beyond
    the paper's and has no correlation gets one. A `start` is the estimate of a bootstrap; in a
    survey's, the roughness stays that of the estimate.

    Returns
    -------
    PointFit
        Its `history` holds what each run of the search gained in log-likelihood.
    """
    if "steps" in design.others:
        fit = find_mode(process_design(design), start)
        steps = np.array(fit_steps(design, fit.draws)[:1])
        return replace(fit, others={**fit.others, "steps": steps})
    if design.staged:
        return _in_stages(design, start)
    if start is not None:
        start = replace(start, effects=effect_means(design, start.draws, UNCHECKED)[0])
        return _Optimisation(_objective(design, start), start.draws, refit=True).finish()
    if design.process is not None:
        return _with_process(design).finish()
    if design.family.mixed:
        return _of_mixture(design).finish()
    if not irls_applies(design):
        return _from_flat(design).finish()
    start = fit_irls(design)
    objective = _objective(design, start)
    best = _Optimisation(objective, start.draws)
    near_irls = (
        design.index == "conditional"
        and best.search.converged
        and best.search.total_gain < _SMALL_GAIN
    )
    if design.index != "none" and not near_irls:
        pilot = fit_constant(design)
        flat = np.maximum(pilot.theta * design.sigma.anchors, design.theta_lower)
        best = best.or_better(_Optimisation(objective, replace(pilot, theta=flat).draws))
    return best.finish()


def _in_stages(design: Design, start: PointFit | None) -> PointFit:
    chart = find_mode(chart_design(design), start)
    if start is not None:
        objective = Objective(design, chart=chart.draws)
        process = _Optimisation(objective, start.draws, refit=True).finish()
    else:
        process = _given_chart(design, chart.draws).finish()
    both = joined(chart.draws, process.draws)
    others = {name: values[0] for name, values in both.others.items()}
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
    return Objective(design, np.maximum(_SIGMA_CEILING * largest, start.theta))


def _wide_objective(design: Design, start: Draws) -> Objective:
    largest = np.abs(design.y - design.x @ start.beta[0]).max()
    return Objective(design, np.maximum(_SIGMA_CEILING * largest, start.theta[0]))


def _from_flat(design: Design) -> "_Optimisation":
    start = flat_start(design)
    return _Optimisation(_wide_objective(design, start), start)


def _of_mixture(design: Design) -> "_Optimisation":
    """Compare rough searches from each of `part_starts`, and finish the best."""
    starts = part_starts(design)
    objective = _wide_objective(condensed(design), starts[0])
    plain, *others = (_Optimisation(objective, start, refit=True) for start in starts)
    best = max(others, key=lambda each: each.log_density)
    best = best if best.log_density > plain.log_density + SIDE_MARGIN else plain
    return _Optimisation(_wide_objective(design, starts[0]), best.draw)


def _given_chart(design: Design, chart: Draws) -> "_Optimisation":
    """Fit the process alone, from two ranges."""
    objective, first = Objective(design, chart=chart), with_process(design, chart)
    second = with_process(design, chart, apart_from=first)
    return _Optimisation(objective, first).or_better(_Optimisation(objective, second))


def _with_process(design: Design) -> "_Optimisation":
    """Start from curves fitted without the process, with and without the random effects."""
    margins = _from_flat(without_effects(design.without_process())).draw
    if not design.n_effects:
        # From a process that fits badly, the first steps would bend the chart to make up for it.
        start = joined(margins, _given_chart(design, margins).draw)
        return _Optimisation(_wide_objective(design, start), start)
    first = with_process(design, margins)
    second = with_process(design, _from_flat(design.without_process()).draw)
    objective = _wide_objective(design, first)
    return _Optimisation(objective, first).or_better(_Optimisation(objective, second))


class _Optimisation:
    """One search from `start`: first for the roughness, and then to the maximum given that."""

    def __init__(self, objective: Objective, start: Draws, refit: bool = False) -> None:
        self._objective, design = objective, objective.design
        self._rough = design.index == "conditional" and design.n_effects > 1
        costly = design.index == "conditional" or not irls_applies(design)
        self._min_gain = _MIN_GAIN if costly else _MIN_GAIN_CLOSED_FORM
        tolerance = _ROUGH_TOLERANCE if self._rough else None
        round_gain = _REFIT_GAIN if refit else ROUND_GAIN
        min_sd = (
            _MIN_START_SD * np.median(RowValues(design, start).sigma) if design.n_effects else 0.0
        )
        x = objective.pack(start, min_sd)
        self._roughness, self._roughness_converged = objective.roughness(start), True
        self._reml, self._gains, evidence = np.zeros(len(x)), list[float](), None
        if objective.node_counts:
            held = refit and design.observations.survey is not None
            found = learn_roughness(objective, x, self._roughness, tolerance, round_gain, held)
            x, self._roughness, self._reml, self._roughness_converged, evidence, self._gains = found
            if not design.n_effects:  # telling a variance from zero takes more digits
                self._min_gain = round_gain
        self._penalty = objective.penalty_root(self._roughness)
        self.search = self._search(x, TOLERANCE / 10 if self._rough else self._min_gain, tolerance)
        self.log_density = self.search.best.value if evidence is None else evidence

    @property
    def draw(self) -> Draws:
        """The best point so far."""
        return self._objective.unpack(self.search.best.x[None], self._roughness[None])

    def or_better(self, other: "_Optimisation") -> "_Optimisation":
        """Return `other` if it is clearly higher, or about as high where this one failed."""
        margin = _CLEAR_MARGIN * TOLERANCE * (1 if self.search.converged else -1)
        return other if other.log_density > self.log_density + margin else self

    def finish(self) -> PointFit:
        """Reach full accuracy, drop the variances that are not needed, and restore the units."""
        objective, search, gains = self._objective, self.search, self._gains + self.search.gains
        design = objective.design
        if not np.isfinite(search.best.value) and design.family.positive:
            raise InputError(
                f"family={design.family.name!r} needs a median above zero in every row, and the "
                "formula gives none. Add an intercept, or use family='flexible'."
            )
        if self._rough:
            search = self._search(search.best.x, TOLERANCE / 10, None)
            gains = gains + search.gains
        x, singular = self._least_rank(search)
        draw = objective.unpack(x[None], self._roughness[None])
        gain = search.gains[-1] if search.gains else np.inf
        message = f"the search stopped while the log-likelihood still rose by {gain:.1g} a run"
        if search.converged:
            message = (
                "" if self._roughness_converged else "the curves' smoothness was still changing"
            )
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

    def _least_rank(self, search: Search) -> tuple[Floats, bool]:
        """Return the best point without the variances that gain nothing, and whether any went."""
        x, as_good = search.best.x, search.best.value - _CLEAR_MARGIN * self._min_gain
        root_at = self._objective.places["root"]
        stop, terms = root_at.start, self._objective.design.effect_blocks
        for q in (term.stop - term.start for term in terms if root_at.stop > root_at.start):
            place = slice(stop, stop := stop + q * q)
            axes, sds, _ = np.linalg.svd(x[place].reshape(q, q).T)
            for k in reversed(range(q)):
                lower_rank = x.copy()
                lower_rank[place] = (axes * sds * (np.arange(q) < k)).T.ravel()
                if not self._evaluate(lower_rank)[0] > as_good:
                    break
                x = lower_rank
        return x, x is not search.best.x

    def _search(self, x: Floats, min_gain: float, tolerance: float | None) -> Search:
        evaluate = partial(self._evaluate, tolerance=tolerance)
        return search_turns(self._objective, evaluate, self._information, x, min_gain)

    def _evaluate(self, x: Floats, tolerance: float | None = None) -> tuple[float, Floats]:
        value, gradient = self._objective.evaluate(x, tolerance)
        white = self._penalty @ x
        value += float(self._reml @ x - white @ white / 2)
        return value, gradient + self._reml - white @ self._penalty

    def _information(self, x: Floats) -> Floats:
        return self._objective.information(x) + self._penalty.T @ self._penalty
