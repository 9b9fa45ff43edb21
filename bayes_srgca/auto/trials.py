"""The choices that take trial fits: the response's scale, and how a subject's visits correlate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_srgca.auto.curves import LEAST_FOR_CURVES, LEAST_FOR_FAMILY, Arguments, Roles
from bayes_srgca.checks.leaving import leaving
from bayes_srgca.errors import FitWarning, recording, warn
from bayes_srgca.fits.estimate import Estimate, estimate
from bayes_srgca.formula.tokens import quote
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.results.signs import sign_problems

#: The scale is chosen on about this many rows, and the process on this many, of whole subjects.
#: That bounds the time of the trials; a gain too small to show there matters little.
_SCALE_ROWS, _PROCESS_ROWS = 2000, 6000
#: The trials take at most this many groups, as a fit's time grows with the cube of their number.
_TRIAL_GROUPS = 20
#: A transform, or smoother paths, must gain this much in AIC, so that a tie keeps the plainer.
_CLEAR_GAIN = 2.0
#: From this many visits a subject, the steps between them are 95% of a joint likelihood, and any
#: misfit of the process bends the chart. Where no one's leaving biases it, it is then fitted first.
_DENSE_VISITS = 20
#: The options with which a Matérn process follows most correlations, a random slope's too.
_WIDE = {"nugget": True, "clock": True}
SCALES = ("auto", "identity", "log", "sqrt", "logit")
_INTERCEPT = "a random intercept"
#: An extreme value is a heap if it holds this share of the rows, and this many.
_HEAP_SHARE, _HEAP_ROWS = 0.02, 5


class Trials:
    """Candidate models for one table, by label, with their AIC or BIC."""

    def __init__(self, table: pd.DataFrame, shared: Arguments, criterion: str) -> None:
        self._table, self._shared, self._criterion = table, shared, criterion
        self.scores: dict[str, float] = {}
        self.arguments: dict[str, Arguments] = {}
        self.fits: dict[str, Estimate] = {}
        self._failures: dict[str, str] = {}

    def score(self, label: str, arguments: Arguments) -> float:
        """Fit a candidate once, and return its criterion; infinity if the fit fails."""
        if label not in self.scores:
            self.arguments[label], self.scores[label] = arguments, np.inf
            try:
                with recording(quiet=True):
                    model = GrowthModel(data=self._table, **arguments | self._shared)
                    # The chosen model looks for errors in the data, once.
                    fit = estimate(replace(problem_of(model), screened=True), "ml")
            except Exception as error:  # `report_failures` names it, and the others go on
                self._failures[label] = f"could not be fitted ({str(error).split('. ')[0]})"
            else:
                value = float(getattr(fit, self._criterion))
                if fit.converged and np.isfinite(value):
                    self.scores[label], self.fits[label] = value, fit
                else:
                    self._failures[label] = "did not converge"
        return self.scores[label]

    @property
    def ranking(self) -> list[str]:
        """The labels, best first; in a tie, in the order in which they were tried."""
        return sorted(self.scores, key=self.scores.__getitem__)

    def report_failures(self, chosen: str, notes: list[str]) -> None:
        """Note each candidate that could not be compared, and warn of them."""
        if failed := "; ".join(f"{label} {why}" for label, why in self._failures.items()):
            notes.append(f"In the trial fits, {failed}.")
            warn(
                f"auto_model took {chosen} without a full comparison: in the trial fits, {failed}.",
                FitWarning,
            )


def on_scale(
    chart: Arguments, table: pd.DataFrame, y: str, scale: str, rounded: bool = False
) -> Arguments:
    """Return the chart on one of the `SCALES`. Zeros shift a log, unless `rounded`."""
    values, name, shift = table[y].to_numpy(), quote(y), ""
    if scale == "log" and values.min() == 0 and values.any() and not rounded:
        shift = f" + {np.quantile(values[values > 0], 0.1, method='lower'):g}"
    response = name if scale == "identity" else f"{scale}({name}{shift})"
    return chart | {"formula": response + chart["formula"].removeprefix(name)}


def _scales(
    chart: Arguments, table: pd.DataFrame, roles: Roles, bent: bool
) -> dict[str, Arguments]:
    """Return the candidates, the plain one first. A `bent` shape holds on y's own scale alone."""
    y, options = roles.y, roles.options
    values, found = table[y].to_numpy(), {f"the scale of {y} itself": chart}
    if bent:
        lms = {name: each for name, each in chart.items() if name != "tails"} | {"family": "lms"}
        return found | ({f"the Box-Cox family for {y}": lms} if values.min() > 0 else {})
    if values.min() >= 0 and values.any():
        found[f"the log of {y}"] = on_scale(chart, table, y, "log")
    ends = options.scale["bounds"]
    if np.isfinite(ends).all() and (options.step or not np.isin(values, ends).any()):
        found[f"the logit of {y} between its bounds"] = on_scale(chart, table, y, "logit")
    return found


def with_scale(
    chart: Arguments, table: pd.DataFrame, roles: Roles, bent: bool, notes: list[str]
) -> Arguments:
    """Return the chart on the scale with the best AIC, and add to `notes`."""
    values, options = table[roles.y].to_numpy(), roles.options
    if len(scales := _scales(chart, table, roles, bent)) == 1:
        return chart
    shared = options.given
    sample = _some_subjects(table, roles, _SCALE_ROWS) if roles.subject else _thinned(table, roles)
    if roles.subject and roles.x:
        # As independent rows, those of the subjects that stay would choose the scale.
        shared |= {"correlation": _process(roles, "matern", _WIDE)}
        shared |= next(iter(_sigmas(chart, table, roles).values()))
    if not {"censored", "bounds", "step"} & set(shared):
        shared |= _heaps_as_bounds(values)
    trials = Trials(sample, shared, "aic")
    plain = next(iter(scales))
    trials.score(plain, chart)
    # The steps between visits decide a joint likelihood, and say little of the outer centiles.
    negative = (roles.subject or bent) and values.min() > 0 and _goes_negative(trials, plain)
    if bent and not negative:  # the Box-Cox family lacks the tails, so it is no equal rival
        return chart
    for label, arguments in scales.items():
        trials.score(label, arguments)
    best = trials.ranking[0]
    if negative and len(trials.fits) > 1:
        best = next(label for label in trials.ranking if label != plain)
        notes.append(f"On {plain} a centile falls below zero, so the model takes {best}.")
    elif not trials.scores[best] < trials.scores[plain] - _CLEAR_GAIN:
        best = plain
    elif np.isfinite(trials.scores[plain]):
        notes.append(f"AIC chose {best}. Centiles keep its own units.")
    trials.report_failures(best, notes)
    return trials.arguments[best]


def _goes_negative(trials: Trials, label: str) -> bool:
    if label not in trials.fits:
        return False
    state = trials.fits[label].state
    return bool(sign_problems(state.spec, state.rows, state.draws))


def with_subjects(
    chart: Arguments, table: pd.DataFrame, roles: Roles, notes: list[str]
) -> Arguments:
    """Add the subjects' correlation, choose how much of σ their groups share, and say who left."""
    sample, given = _some_subjects(table, roles, _PROCESS_ROWS), roles.options.given
    (plainest, sigma), *others = _sigmas(chart, table, roles).items()
    trials, widest = Trials(sample, given, "bic"), _process(roles, "matern", _WIDE)
    trials.score(widest, chart | sigma | {"correlation": widest})
    left = leaving(trials.fits[widest].state) if trials.fits else None
    first, subjects = _WIDE | {"lasting": False}, table[roles.subject].nunique()
    if by_size := bool(left and left.by_size):
        notes.append("Leaving went with size. The chart stands for all subjects, as if none left.")
    elif LEAST_FOR_FAMILY <= subjects <= len(table) / _DENSE_VISITS and not roles.groups:
        notes.append("With so many visits, the chart is fitted before the correlation.")
        trials, first = Trials(sample, given, "bic"), first | {"staged": True}
    # After such leaving the chart rests on the correlation, and its bands must hold what is unknown
    # of the nugget. Two visits at one time, too, can differ only by a nugget.
    needs_nugget = by_size or table.duplicated([roles.subject, roles.x]).any()
    switches = ["lasting"] if needs_nugget else ["lasting", "nugget"]
    best = _correlation(trials, chart | sigma, first, switches, roles, notes)
    if others:
        chosen, labels = trials.arguments[best], {best: plainest} | {n: n for n, _ in others}
        for label, sigma in others:
            trials.score(label, chosen | sigma)
        best = min(labels, key=trials.scores.__getitem__)
        notes.append(f"BIC chose {labels[best]}.")
    trials.report_failures(trials.arguments[best].get("correlation", _INTERCEPT), notes)
    return trials.arguments[best]


def _sigmas(chart: Arguments, table: pd.DataFrame, roles: Roles) -> dict[str, Arguments]:
    """Return the candidates for σ, plainest first. Few subjects give a group a noisy curve."""
    own, group = chart.get("sigma", ""), " and ".join(roles.factors)
    factors = "".join(f" + C({quote(name)})" for name in roles.factors)
    shared = own.replace(f", by={quote(group)})", ")", 1).removesuffix(factors)
    if shared == own or (
        table.groupby(roles.by, observed=True)[roles.subject].nunique().min() >= LEAST_FOR_CURVES
    ):
        return {"σ": {}}
    return {
        f"one σ for every {group}": {"sigma": shared},
        f"one curve of σ, with a factor for each {group}": {"sigma": shared + factors},
    } | ({} if own == shared + factors else {f"a curve of σ for each {group}": {"sigma": own}})


def _correlation(
    trials: Trials,
    chart: Arguments,
    first: dict[str, bool],
    switches: list[str],
    roles: Roles,
    notes: list[str],
) -> str:
    """Return the best of a random intercept and the processes, by BIC, from `first` options.

    Every process has a clock, which its penalty makes even where it can. Without one the steps
    between visits would grow as σ does, and the fit would bend σ to suit them.
    """

    def score(process: str, options: Mapping[str, bool]) -> float:
        text = _process(roles, process, options)
        return trials.score(text, chart | {"correlation": text})

    # For each process, turn one option on or off at a time, and keep the change if BIC falls.
    for process in ("car1", "matern"):
        options = first
        for name in switches:
            options = min(options, options | {name: not options[name]}, key=partial(score, process))
    intercept = f"{chart['formula']} + (1 | {quote(str(roles.subject))})"
    trials.score(_INTERCEPT, chart | {"formula": intercept})
    best, second, *_ = trials.ranking
    if best not in trials.fits:
        return best
    margin = trials.scores[second] - trials.scores[best]
    over = f", by {margin:,.1f} over {second}" if np.isfinite(margin) else ""
    notes.append(f"For a subject's visits, BIC chose {best}{over}.")
    # The order of a Matérn process adds no term for BIC to guard against, so AIC, which aims at
    # prediction, decides it. Smoother paths leave more to the nugget.
    options = options | {"nugget": True}
    if best.startswith("matern") and np.isfinite(score("matern52", options)):
        smoother = _process(roles, "matern52", options)
        if (gain := trials.fits[best].aic - trials.fits[smoother].aic) > _CLEAR_GAIN:
            notes.append(f"AIC then chose the smoother paths of matern52, by {gain:,.1f}.")
            return smoother
    return best


def _process(roles: Roles, process: str, options: Mapping[str, bool]) -> str:
    added = "".join(f", {name}=True" for name, on in options.items() if on)
    return f"{process}({quote(str(roles.x))} | {quote(str(roles.subject))}{added})"


def _some_subjects(table: pd.DataFrame, roles: Roles, rows: int) -> pd.DataFrame:
    """Keep random subjects with about so many `rows`. A small group is kept whole."""
    table = _some_groups(table, roles)
    codes = table[roles.subject].cat.codes
    groups = codes.groupby(table[roles.by] if roles.by else np.zeros(len(table)), observed=True)
    share = np.maximum(rows / len(table), LEAST_FOR_FAMILY / groups.transform("nunique"))
    return table[np.random.default_rng(0).random(codes.max() + 1)[codes] < share]


def _some_groups(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Keep the largest groups. A factorial design needs all of its own."""
    if len(roles.factors) != 1:
        return table
    sizes = table[roles.by].value_counts(sort=False)
    return table[table[roles.by].isin(sizes.nlargest(_TRIAL_GROUPS).index)]


def _thinned(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Keep rows that are evenly spaced in sorted order, so that the table's order does not count.

    A small group is kept whole.
    """
    table = _some_groups(table, roles)
    parts = [rows for _, rows in table.groupby(roles.by, observed=True)] if roles.by else [table]
    stride = -(-len(table) // _SCALE_ROWS)
    return pd.concat(
        rows.sort_values([*filter(None, [roles.x]), roles.y])[
            :: max(min(stride, len(rows) // LEAST_FOR_CURVES), 1)
        ]
        for rows in parts
    )


def _heaps_as_bounds(values: np.ndarray) -> Arguments:
    """Take a heap at either end as censored. As exact values, it has no finite best density."""
    least = max(_HEAP_SHARE * len(values), _HEAP_ROWS)
    ends = [end if (values == end).sum() >= least else None for end in (values.min(), values.max())]
    return {"bounds": tuple(ends)} if ((values != ends[0]) & (values != ends[1])).any() else {}
