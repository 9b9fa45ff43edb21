"""The choices that take trial fits: the response's scale, and how a subject's visits correlate."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_srgca.auto.curves import LEAST_FOR_CURVES, LEAST_FOR_FAMILY, Arguments, Roles
from bayes_srgca.errors import FitWarning, InputError, recording, warn
from bayes_srgca.formula.tokens import quote
from bayes_srgca.model import GrowthModel

#: The scale is chosen on about this many rows, and the process on whole subjects with this many.
#: That bounds the time of the trials; a gain too small to show there matters little.
_SCALE_ROWS, _PROCESS_ROWS = 2000, 6000
#: A transform, or smoother paths, must gain this much in AIC, so that a tie keeps the plainer.
_CLEAR_GAIN = 2.0
#: An extreme value is a heap if it holds this share of the rows, and this many.
_HEAP_SHARE, _HEAP_ROWS = 0.02, 5


class Trials:
    """Candidate models for one table, by label, with their AIC or BIC."""

    def __init__(self, table: pd.DataFrame, shared: Arguments, criterion: str) -> None:
        self._table, self._shared, self._criterion = table, shared, criterion
        self.scores: dict[str, float] = {}
        self.arguments: dict[str, Arguments] = {}
        self._failures: dict[str, str] = {}

    def score(self, label: str, arguments: Arguments) -> float:
        """Fit a candidate once, and return its criterion; infinity if the fit fails."""
        if label not in self.scores:
            self.arguments[label], self.scores[label] = arguments, np.inf
            try:
                with recording(quiet=True):
                    fit = GrowthModel(data=self._table, **arguments | self._shared).fit("ml")
            except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
                self._failures[label] = f"could not be fitted ({str(error).split('. ')[0]})"
            else:
                value = float(getattr(fit, self._criterion))
                if fit.converged and np.isfinite(value):
                    self.scores[label] = value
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


def with_scale(chart: Arguments, table: pd.DataFrame, roles: Roles, notes: list[str]) -> Arguments:
    """Return the chart on the scale with the best AIC, and add to `notes`."""
    y, options = roles.y, roles.options
    values, name = table[y].to_numpy(), quote(y)
    scales = {f"the scale of {y} itself": name}
    if values.min() >= 0 and values.any():
        least = np.quantile(values[values > 0], 0.1, method="lower")
        scales[f"the log of {y}"] = f"log({name}{'' if values.all() else f' + {least:g}'})"
    ends = options.scale["bounds"]
    if np.isfinite(ends).all() and (options.step or not np.isin(values, ends).any()):
        scales[f"the logit of {y} between its bounds"] = f"logit({name})"
    if len(scales) == 1:
        return chart
    sample, shared = _thinned(table, roles), options.given
    if not {"censored", "bounds", "step"} & set(shared):
        shared |= _heaps_as_bounds(values)
    trials = Trials(sample, shared, "aic")
    for label, response in scales.items():
        trials.score(label, chart | {"formula": response + chart["formula"].removeprefix(name)})
    plain, best = next(iter(scales)), trials.ranking[0]
    if not trials.scores[best] < trials.scores[plain] - _CLEAR_GAIN:
        best = plain
    elif np.isfinite(trials.scores[plain]):
        notes.append(f"AIC chose {best}. Centiles keep its own units.")
    trials.report_failures(best, notes)
    return trials.arguments[best]


def with_subjects(
    chart: Arguments, table: pd.DataFrame, roles: Roles, notes: list[str]
) -> Arguments:
    """Add the best of a random intercept and the processes with their options, by BIC."""
    x, subject = roles.x, str(roles.subject)
    codes = table[subject].cat.codes.to_numpy()
    kept = np.random.default_rng(0).random(codes.max() + 1) < _PROCESS_ROWS / len(table)
    sample = table[kept[codes]] if kept.sum() >= LEAST_FOR_FAMILY else table
    trials = Trials(sample, roles.options.given, "bic")
    intercept = f"{chart['formula']} + (1 | {quote(subject)})"
    trials.score("a random intercept", chart | {"formula": intercept})

    def written(process: str, options: dict[str, bool]) -> str:
        added = "".join(f", {name}=True" for name, on in options.items() if on)
        return f"{process}({quote(x)} | {quote(subject)}{added})"

    def scorer(process: str) -> Callable[[dict[str, bool]], float]:
        def score(options: dict[str, bool]) -> float:
            text = written(process, options)
            return trials.score(text, chart | {"correlation": text})

        return score

    # Two visits at one time can differ only by a nugget.
    switches = ["clock", "lasting", *["nugget"] * (not table.duplicated([subject, x]).any())]
    # For each process, turn one option on or off at a time, and keep the change if BIC falls.
    for score in map(scorer, ("car1", "matern")):
        options = {"nugget": True, "clock": False, "lasting": False}
        for name in switches:
            options = min(options, options | {name: not options[name]}, key=score)
    best, second, *_ = trials.ranking
    if np.isfinite(trials.scores[best]):
        margin = trials.scores[second] - trials.scores[best]
        over = f", by {margin:,.1f} over {second}" if np.isfinite(margin) else ""
        notes.append(f"For a subject's visits, BIC chose {best}{over}.")
    trials.report_failures(best, notes)
    if not best.startswith("matern"):
        return trials.arguments[best]
    # The order of a Matérn process adds no term for BIC to guard against, so AIC, which aims at
    # prediction, decides it. Smoother paths leave more to the nugget.
    orders = Trials(sample, roles.options.given, "aic")
    smoother = written("matern52", options | {"nugget": True})
    rough, smooth = (orders.score(text, chart | {"correlation": text}) for text in (best, smoother))
    if smooth < rough - _CLEAR_GAIN:
        best = smoother
        notes.append(f"AIC then chose the smoother paths of matern52, by {rough - smooth:,.1f}.")
    orders.report_failures(best, notes)
    return orders.arguments[best]


def _thinned(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Keep rows that are evenly spaced in sorted order, so that the table's order does not count.

    A small group is kept whole.
    """
    parts = [rows for _, rows in table.groupby(roles.by, observed=True)] if roles.by else [table]
    stride = -(-len(table) // _SCALE_ROWS)
    return pd.concat(
        rows.sort_values([roles.x, roles.y])[:: max(min(stride, len(rows) // LEAST_FOR_CURVES), 1)]
        for rows in parts
    )


def _heaps_as_bounds(values: np.ndarray) -> Arguments:
    """Take a heap at either end as censored. As exact values, it has no finite best density."""
    least = max(_HEAP_SHARE * len(values), _HEAP_ROWS)
    ends = [end if (values == end).sum() >= least else None for end in (values.min(), values.max())]
    return {"bounds": tuple(ends)} if ((values != ends[0]) & (values != ends[1])).any() else {}
