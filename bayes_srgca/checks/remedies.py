"""What to try when a check fails. Each names only what the model does not have yet."""

import math

import numpy as np

from bayes_srgca.checks.replicates import Replicates
from bayes_srgca.checks.statistics import Cell, l_skewness
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.scale import LOGS
from bayes_srgca.design.response import Response
from bayes_srgca.design.specification import Specification
from bayes_srgca.formula.tokens import quote
from bayes_srgca.results.state import State, point_estimate

#: A family shapes each visit's distribution, and not that of the steps between visits.
FOR_STEPS = "No family changes that, so treat the outer quantiles of forecasts with care."
FORECASTS = "This bears on forecasts and on scores given a history, more than on the chart."
#: The checks of a contaminated fit count every row, and no option changes the form of its parts.
FOR_MIXTURE = "This is of all parts together. See in plot_parts() whether the main part misfits."
ABOVE = "A failure above can cause this too."
#: Each scale has a shorter right tail, and a longer left one, than the one before it.
_LADDER = ("identity", "sqrt", "log")
#: A scale is advised if at most this share of the skewness remains, as the advice says "most".
_MAX_SKEWNESS_LEFT = 0.5
#: The scales are compared only if the fitted curve is positive for most rows.
_MIN_USABLE_SHARE = 0.5
_NONE_HELPS = "No other scale of the response removes it."


def for_mean(spec: Specification) -> str:
    """Advise on a curve that misses the data."""
    if spec.terms["beta"].penalties:
        changes = ["another shape"] * any(s.basis.shape != "free" for s in spec.fixed.splines)
        changes += ["a group or covariate that the model lacks", "s() of a root or log of time"]
        change = f"Try {', or '.join(changes)}"
    else:
        change = (
            "Give the mean a higher df or another shape, or estimate its smoothness by df='auto'"
        )
    return f"{change}; a wrong σ can also bias it."


def for_sigma(spec: Specification) -> str:
    """Advise on residuals of the wrong size."""
    if spec.sigma.index == "none":
        advice = (
            "Let σ vary: give sigma= an s() of time or of the mean, with df='auto' to estimate it."
        )
    else:
        changes = ["df='auto' or a higher df"] * (not spec.terms["theta"].penalties)
        changes += [
            "another index" if spec.sigma.basis.shape == "free" else "another shape or index"
        ]
        changes += ["by="] * (spec.sigma.basis.levels == 1)
        advice = f"For σ, try {', or '.join(changes)}."
    if spec.correlation and not spec.correlation.call.clock:
        advice += " If the correlation changes with time, add clock=True to it."
    return advice


def for_spread(spec: Specification) -> str:
    """Advise on centiles that are too close together or too far apart."""
    term, changes = spec.correlation, []
    if spec.random.names:
        changes.append("no random effects" if term else "other random effects")
    if term and not term.call.clock:
        changes.append("clock=True in the correlation")
    if spec.response.transform == "identity":
        changes.append("a log scale")
    return f"Mend σ if it fails too{', or try ' * bool(changes)}{', or '.join(changes)}."


def for_leaving(left: int, subjects: int) -> str:
    """Say why a sound chart can fail."""
    return (
        f"But {left:,} of {subjects:,} subjects left, and leaving went with size. The chart stands "
        "for all subjects, so it can be right and yet miss those who stayed."
    )


def for_skewness(spec: Specification, right: bool) -> str:
    """Advise on skewness to the `right`, or else to the left."""
    skew = spec.distribution.curve_for(3)
    if spec.contaminated:
        return FOR_MIXTURE
    if skew is None:
        return (
            "To model the skew, use family='flexible', or 'lms' for positive values, and let it "
            f"change by {_curve(spec, 'skew')}."
        )
    if not spec.terms[skew].penalties:
        return f"Let the skew change, by {_curve(spec, skew)}."
    if not spec.distribution.curve_for(4):
        return "Try family='flexible', which also has tails."
    # A root or a log shortens the right tail and lengthens the left.
    transform, scale = spec.response.transform, ""
    if right and transform in ("identity", "sqrt"):
        scale = "a log of the response, if it is positive, or "
    elif not right and transform not in ("identity", "logit"):
        scale = f"{spec.response.column} in the place of {spec.response.label}, or "
    changes = f"{scale}{f'by= in {skew}, or ' * (len(spec.terms[skew].penalties) == 1)}"
    look = f"Try {changes}look" if changes else "Look"
    return f"The skew is a curve already. {look} for a missing group."


def for_tails(spec: Specification, heavier: bool) -> str:
    """Advise on tails."""
    if spec.contaminated:
        return FOR_MIXTURE
    advice = "Look for errors in the data, and for a group that the model lacks."
    if not heavier:
        bounded = all(map(math.isfinite, spec.response.bounds))
        limits = "" if bounded else "a floor or a ceiling (bounds=), and for "
        advice = f"Look for {limits}a group that the model lacks."
    if not (tails := spec.distribution.curve_for(4)):
        reach = "fits the tails too" if heavier else "allows slightly lighter tails"
        return f"{advice} If there is none, family='flexible' {reach}."
    if heavier and not spec.terms[tails].penalties:
        return f"{advice} If there is none, let the tails change, by {_curve(spec, tails)}."
    return advice


def for_centiles(spec: Specification) -> str:
    """Advise on a centile that is wrong over a stretch, where no broader check fails."""
    if spec.contaminated:
        return FOR_MIXTURE
    blocks = {"beta": "the median", "theta": "σ"} | {name: name for name in spec.shapes}
    fixed = [name for block, name in blocks.items() if not spec.terms[block].penalties]
    changes = [f"a curve with df='auto' for {' and '.join(fixed)}"] if fixed else []
    changes += [] if spec.distribution.curve_for(4) else ["family='flexible'"]
    advice = "Do not rely on the chart there. Look at those rows for a heap or a missing group."
    return f"{advice} If there is none, try {', or '.join(changes)}." if changes else advice


def for_outliers(spec: Specification) -> str:
    """Advise on far rows that turn out to be right."""
    if spec.contaminated or spec.distribution.curve_for(4):
        return ""
    return " If they are right, family='flexible' allows for heavy tails."


def for_correlation(spec: Specification, excess: float) -> str:
    """Advise on successive residuals that correlate by `excess` more than the model implies."""
    visits = f"{quote(str(spec.time))} | {quote(str(spec.subject))}"
    if spec.correlation is None:
        return (
            f'Add correlation="car1({visits}, nugget=True)", or try more random effects, such as '
            f"({visits})."
        )
    call = spec.correlation.call
    options = ["nugget=True"] * (not call.nugget) + ["clock=True"] * (not call.clock)
    options += ["lasting=True"] * (not call.lasting and spec.sigma.index != "conditional")
    if call.process == "car1" and excess > 0:
        options.insert(0, "matern(), whose paths are smoother")
    elif call.process != "car1" and excess < 0:
        options.append("car1(), whose paths are rougher")
    if options:
        return f"In correlation=, try {', or '.join(options)}."
    return "Try other random effects, and see whether the mean misses a whole visit."


def _curve(spec: Specification, block: str) -> str:
    if spec.time is None:
        return f"{block}= with the formula's predictors"
    return f"{block}=\"s({quote(spec.time)}, 'free', df='auto')\""


def transform_advice(state: State, data: Replicates, cell: Cell) -> str:
    """Name the scale on which the rows of `cell` are least skewed, if it halves their skewness.

    Nothing is refitted. The fitted curve and its SD are carried to each scale, the SD by the
    slope of the transform, and the rows are standardised there. Censored rows have no value to
    carry, so with those there is no advice.
    """
    response, fitted, seen = state.spec.response, data.fitted, data.design.observations[cell.rows]
    if seen.censored.any() or response.transform == "logit":
        return ""
    current = "log" if response.transform in LOGS else response.transform
    place = _LADDER.index(current)
    candidates = _LADDER[place + 1 :] if cell.excess > 0 else _LADDER[:place]
    if not candidates:
        return _NONE_HELPS
    middle = (fitted.conditional if cell.of_residuals else fitted.marginal)[cell.rows]
    values, sd = data.table[response.column].to_numpy()[cell.rows], fitted.sigma[cell.rows]
    if not cell.of_residuals:
        sd = np.hypot(sd, RowValues(data.design, point_estimate(state)).between[0, cell.rows])
    sd, middle = sd * response.inverse_slope(middle), response.inverse(middle)
    # A straight mean can dip below zero at one end, though every measurement is positive.
    usable = (middle > 0) & (sd > 0)
    if (data.table[response.column] <= 0).any() or usable.mean() < _MIN_USABLE_SHARE:
        return "A log needs positive values." if "log" in candidates else ""
    skewness = {}
    for name in candidates:
        other = Response(response.column, transform=name)
        curve = other.to_model(middle[usable])
        scores = (other.to_model(values[usable]) - curve) * other.inverse_slope(curve) / sd[usable]
        skewness[other] = abs(float(l_skewness(scores, seen[np.flatnonzero(usable)].weight)))
    best = min(skewness, key=skewness.__getitem__)
    if skewness[best] > _MAX_SKEWNESS_LEFT * abs(cell.excess):
        return _NONE_HELPS
    return f"Modelling {best.label} would help: it removes most of the skewness."
