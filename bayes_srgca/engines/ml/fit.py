"""Maximum likelihood under the shapes' sign constraints, with the random effects integrated out."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import WeakPrior
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.core.rows import RowValues
from bayes_srgca.engines.irls.rounds import fit_irls, irls_applies
from bayes_srgca.engines.likelihood import UNCHECKED, effect_means
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.search import TOLERANCE, Search
from bayes_srgca.engines.ml.smoothness import ROUND_GAIN, learn_roughness
from bayes_srgca.engines.ml.stages import chart_design, joined, process_design
from bayes_srgca.engines.ml.start import (
    condensed,
    family_starts,
    flat_start,
    with_process,
    without_effects,
)
from bayes_srgca.engines.ml.steps import last_stage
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
# Another of a family's guesses must gain this much in log density over its plainest.
_GUESS_MARGIN = 2.0


def fit_ml(design: Design, start: PointFit | None = None) -> PointFit:
    """Return `find_mode`, with just enough prior on a constant range and nugget to stay finite."""
    widened = {
        name: replace(curve, weak_prior=WeakPrior(prior.centre, prior.precision / _PRIOR_WIDENING))
        for name, curve in design.others.items()
        if name in PROCESS_CURVES and (prior := curve.weak_prior) and not curve.penalties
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
    fit = _fit(chart_design(design), start)
    if design.staged:
        process = _fit(process_design(design), start, fit.draws)
        others = joined(fit.draws, process.draws).others
        fit = replace(
            fit,
            effects=process.effects,
            converged=fit.converged and process.converged,
            history=np.append(fit.history, process.history),
            message=fit.message or process.message,
            others={name: values[0] for name, values in others.items()},
        )
    last = {name: np.array([mode]) for name, (mode, _) in last_stage(design, fit.draws).items()}
    return replace(fit, others={**fit.others, **last})


def _fit(design: Design, start: PointFit | None, chart: Draws | None = None) -> PointFit:
    """Fit one stage; the process alone, if the `chart` is given."""
    if start is not None:
        objective = Objective(design, chart=chart) if chart else _near(design, start.draws)
        held = design.observations.survey is not None
        return _Optimisation(objective, start.draws, _REFIT_GAIN, held).finish()
    if not irls_applies(design):
        return _best(design, chart).finish()
    irls = fit_irls(design)
    objective = _near(design, irls.draws, irls.effects)
    best = _Optimisation(objective, irls.draws)
    near_irls = best.search.converged and best.search.total_gain < _SMALL_GAIN
    if design.index != "none" and not (design.index == "conditional" and near_irls):
        best = best.or_better(_Optimisation(objective, flat_start(design)))
    return best.finish()


def _best(design: Design, chart: Draws | None = None) -> "_Optimisation":
    """Search from each of the design's starts, and return the best."""
    starts = _starts(design, chart)
    objective = Objective(design, chart=chart) if chart else _wide(design, starts[0])
    return reduce(_Optimisation.or_better, (_Optimisation(objective, each) for each in starts))


def _starts(design: Design, chart: Draws | None) -> list[Draws]:
    """Return flat curves, or the fits of a simpler model with constant curves for the rest."""
    if chart is not None:  # two ranges
        first = with_process(design, chart)
        return [first, with_process(design, chart, apart_from=first)]
    if design.process is not None:  # with and without the random effects
        margins = _best(without_effects(design.without_process())).draw
        if not design.n_effects:
            # From a process that fits badly, the first steps would bend the chart to suit it.
            return [joined(margins, _best(design, margins).draw)]
        return [with_process(design, m) for m in (margins, _best(design.without_process()).draw)]
    flat = flat_start(design)
    if not (guesses := family_starts(design, flat)):
        return [flat]
    objective = _wide(condensed(design), guesses[0])
    plain, *others = (_Optimisation(objective, each, _REFIT_GAIN) for each in guesses)
    best = max(others, key=lambda each: each.log_density)
    return [(best if best.log_density > plain.log_density + _GUESS_MARGIN else plain).draw]


def _near(design: Design, start: Draws, effects: Floats | None = None) -> Objective:
    """Return the objective with a ceiling from the σ of a `start` that fits the rows already."""
    if design.sigma.link == "log":
        return Objective(design)
    effects = effect_means(design, start, UNCHECKED)[0] if effects is None else effects
    largest = design.sigma_at(start.theta, design.fitted_index(start.beta[0], effects)).max()
    return Objective(design, np.maximum(_SIGMA_CEILING * largest, start.theta[0]))


def _wide(design: Design, start: Draws) -> Objective:
    """Return the objective with a ceiling from the residuals of a rough `start`."""
    largest = np.abs(design.y - design.x @ start.beta[0]).max()
    return Objective(design, np.maximum(_SIGMA_CEILING * largest, start.theta[0]))


class _Optimisation:
    """One search from `start`: for the roughness, unless it is `held`, and then to the maximum."""

    def __init__(
        self, objective: Objective, start: Draws, round_gain: float = ROUND_GAIN, held: bool = False
    ) -> None:
        self._objective, design = objective, objective.design
        self._rough = design.index == "conditional" and design.n_effects > 1
        costly = design.index == "conditional" or not irls_applies(design)
        self._min_gain = _MIN_GAIN if costly else _MIN_GAIN_CLOSED_FORM
        tolerance = _ROUGH_TOLERANCE if self._rough else None
        min_sd = (
            _MIN_START_SD * np.median(RowValues(design, start).sigma) if design.n_effects else 0.0
        )
        x = objective.pack(start, min_sd)
        self._roughness, self._roughness_converged = objective.roughness(start), True
        self._reml, self._gains, evidence = np.zeros(len(x)), list[float](), None
        if objective.node_counts:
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
