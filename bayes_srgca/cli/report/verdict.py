"""Whether the chart can be used, in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_srgca.checks.leaving import describe_leaving
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.report.markup import Html, tag
from bayes_srgca.results.probs import ordinal

# What each check is about. How it failed, and what follows from that, only the check can say.
_TOPICS = {
    "centiles": "the share of the data beyond a centile",
    "sites": "the scores within sites",
    "mean": "the middle curve",
    "shape": "the shape that the middle curve is held to",
    "sigma": "the size of the scatter",
    "spread": "the spacing of the centiles",
    "skewness": "skewness",
    "tails": "extreme values",
    "correlation": "the relation between visits",
    "outliers": "outliers",
    "modes": "a second mode",
}


def headline(run: Run, warnings: Mapping[str, str]) -> Html:
    """Return the sentence that stands above the chart."""
    grade, lead, words = verdict(run, warnings)
    link = tag("a", "Details", href="#verdict")
    return tag("p", tag("b", lead), f" {words} ", link, class_=f"notice {grade}")


def verdict(run: Run, warnings: Mapping[str, str]) -> tuple[str, str, str]:
    """Return the grade (good, warned or bad), what it means, and its grounds."""
    failed, count = run.checks.index[~run.checks["passed"]], len(run.checks)
    if not run.posterior.converged:
        grade, lead = "bad", "Do not rely on this chart."
        words = "The fit did not converge, so its curves and bands may be wrong."
    elif len(failed):
        grade, lead = "warned", "Use this chart with care."
        topics = ", ".join(_TOPICS.get(name, name) for name in failed)
        words = f"The model fails {len(failed)} of {count} checks against its data: {topics}."
    elif warnings:
        grade, lead = "warned", "The chart fits its data, but read the warnings."
        words = f"It passes all {count} checks."
    else:
        grade, lead = "good", "The chart fits its data."
        words = f"It passes all {count} checks, and no step gave a warning."
    return grade, lead, words


def findings(run: Run, calibration: pd.DataFrame, warnings: Mapping[str, str]) -> list[Html]:
    """Return the evidence for the headline, and every warning."""
    points = [*_failed_ages(run), _shares(run, calibration), *_limits(run)]
    points += filter(None, [describe_leaving(run.posterior.state), _bands(run)])
    if not run.checks["passed"].all():
        link = tag("a", "Diagnostics", href="#diagnostics")
        points.append(tag("span", link, " says what each failed check found, and what to try."))
    points.append(
        "The checks use the rows that were fitted. They cannot show that these rows represent "
        "the subjects whom you will judge by the chart."
    )
    parts = [tag("ul", *(tag("li", point) for point in points))]
    if warnings:
        items = (tag("li", tag("b", f"{step}. "), message) for message, step in warnings.items())
        heading = tag("b", "Warnings: read these before using the chart")
        parts.append(tag("div", heading, tag("ul", *items), class_="notice warned"))
    return parts


def _failed_ages(run: Run) -> list[Html]:
    """Quote each stretch of ages that the chart marks."""
    lead = tag("b", "Marked on the chart. ", class_="failed")
    return [tag("span", lead, verdict) for verdict in run.checks.failed_ages["verdict"].unique()]


def _limits(run: Run) -> list[str]:
    """Say how many rows are censored, and where the curves are therefore extrapolated."""
    state = run.posterior.state
    counts, points = state.info.get("censored", (0, 0)), []
    sides = ("Below", "lower"), ("Above", "upper")
    for count, limit, (side, end) in zip(counts, state.spec.response.limits, sides, strict=True):
        where = (
            f"{side} the limit of {limit:g} the curves are dotted: there they rest on the "
            "distribution that the model assumes."
            if np.isfinite(limit)
            else f"They lie on the {end} bound."
        )
        rows = f"{count:,} of {state.info['rows']:,} rows are censored, and drawn as triangles."
        points += [f"{rows} {where}"] if count else []
    return points


def _shares(run: Run, calibration: pd.DataFrame) -> str:
    shares = calibration[calibration["group"] == "all"].groupby("prob")["share"].first()
    words = f"{shares.iloc[0]:.1%} lie below the {ordinal(shares.index[0])} centile"
    if len(shares) > 1:
        words += f", and {1 - shares.iloc[-1]:.1%} above the {ordinal(shares.index[-1])}"
    survey = run.posterior.spec.survey
    whose = "the measurements, by weight" if survey and survey.weights else "the measurements"
    return (
        f"Of {whose}, {words}. Over all centiles and age groups, "
        f"{calibration['outside'].sum():,} of {len(calibration):,} such shares are outside the "
        "range that the model expects; chance puts up to about 1 in 20 there."
    )


def _bands(run: Run) -> str:
    sampled = run.posterior.state.info.get("method") != "approximate"
    origin = "MCMC" if sampled else "a quick approximation to the posterior"
    if run.bootstrap is None:
        return f"The bands come from {origin}. No second method was run to confirm them."
    curves = run.made["comparison.csv"].query("quantity == 'quantile'")
    apart = int(curves["disagree"].sum())
    outcome = (
        f"other centiles at {apart:,} of {len(curves):,} points" if apart else "centiles that agree"
    )
    return f"The bands come from {origin}. A second method, with a bootstrap, gives {outcome}."
