"""Two fits side by side: of two methods or models, or of one model under other priors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import as_frame, label
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import FitWarning, InputError, warn
from bayes_srgca.results.bands import COLUMNS
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.fitted import fitted_values
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.state import State, point_estimate
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import beside

#: Curves disagree once each lies outside the wider of the two 95% bands.
_MAX_SES = 2.0
#: Sound methods give bands well within this factor of each other.
_MAX_WIDTH_RATIO = 2.0
#: σ is compared at so many points, enough to follow any smooth curve.
_SIGMA_POINTS = 41

#: The priors' scales are halved and doubled, as another analyst might have chosen them.
_PRIOR_SCALES = (0.5, 2.0)
#: At a bulk ESS of 400, two runs' medians differ by 0.09 SEs from Monte Carlo error alone.
_MAX_PRIOR_SES = 0.5
#: A curve that moves by less than this, in SDs of the population, changes no one's centile much.
MIN_SHIFT = 0.1


def compare(
    first: Tables, second: Tables, new: Any = None, probs: Probs = "who", level: float = 0.95
) -> pd.DataFrame:
    """Set two fits side by side, and warn where their mean or quantile curves disagree.

    Parameters
    ----------
    first, second : Posterior, Bootstrap or Estimate
        Fits to the same data, at least one of them with bands. Of different models, only what
        they share is compared.
    new : DataFrame or dict, optional
        The rows at which curves are compared. By default, a grid over each group's data.
    probs : str or sequence of float
    level : float

    Returns
    -------
    DataFrame
        A row per ``quantity`` (parameter, mean, sigma or quantile) and place, which ``where``
        names. Then come the predictors, ``prob``, each fit's ``estimate``, ``se``, ``lower`` and
        ``upper`` (ending in ``_first`` and ``_second``), and:

        - ``difference``: first less second;
        - ``difference_ses``: that, over the larger of the two SEs;
        - ``width_ratio``: the first's interval over the second's;
        - ``disagree``: whether a mean or quantile curve differs by over 2 SEs, and by over 0.1
          SDs of the population. Parameters and σ are not judged: very different values of θ can
          give the same chart.

        ``attrs["warnings"]`` holds the text of the warnings.
    """
    table = side_by_side(first, second, new, probs, level)
    table.attrs["warnings"] = _warnings(table, fit_names(first, second))
    for message in table.attrs["warnings"]:
        warn(message, FitWarning)
    return table


def side_by_side(
    first: Tables, second: Tables, new: Any, probs: Probs, level: float
) -> pd.DataFrame:
    """Return the table of `compare`, without its warnings."""
    check_pair(first, second)
    frame, shares = curve_rows(first.spec, new), read_probs(probs)
    fits, where = (first, second), places(frame)
    sd = population_sd(first.state, frame)
    each = np.repeat(np.arange(len(frame)), len(shares))
    means = _pair("mean", where, [fit.mean(frame, level) for fit in fits], sd)
    tables = [fit.quantiles(frame, shares, level) for fit in fits]
    quantiles = _pair("quantile", np.array(where)[each], tables, sd[each])
    quantiles["prob"] = np.tile(shares, len(frame))
    parts = [
        (pd.DataFrame(), _parameters(first, second, level)),
        (frame, means),
        _sigma(first, second, level),
        (frame.iloc[each], quantiles),
    ]
    parts = [(keys, values) for keys, values in parts if len(values)]
    ours = pd.concat([values for _, values in parts], ignore_index=True)
    given = pd.concat(
        [keys.reset_index(drop=True).reindex(range(len(values))) for keys, values in parts],
        ignore_index=True,
    )
    table = beside(given, {name: ours[name] for name in ours})
    front = ["quantity", "where", *table.columns[: given.shape[1]], "prob"]
    return table[[*front, *(name for name in table if name not in front)]]


def check_pair(first: Tables, second: Tables) -> None:
    """Refuse two fits whose curves cannot be compared."""
    for fit in (first, second):
        if not isinstance(fit, Tables):
            raise InputError(
                f"Pass two results of sample(), fit() or bootstrap(), not a {type(fit).__name__}."
            )
        point_estimate(fit.state)
    if first.state.kind == second.state.kind == "estimate":
        raise InputError(
            "Neither estimate has standard errors to judge a difference by. Call bootstrap() on "
            "one of them."
        )
    columns = [
        (fit.spec.response.column, *sorted(set().union(*fit.spec.predictors)))
        for fit in (first, second)
    ]
    if columns[0] != columns[1]:
        raise InputError(
            f"The fits must have the same response and predictors; they have {columns[0]} and "
            f"{columns[1]}. To rank different models, use AIC, BIC or compare_models()."
        )


def fit_names(first: Tables, second: Tables) -> list[str]:
    """Name the fits by their kind, such as ``posterior`` and ``IRLS bootstrap``."""
    states = first.state, second.state
    names = [f"{state.info.get('method', '').upper()} {state.kind}".strip() for state in states]
    return [f"first {names[0]}", f"second {names[1]}"] if names[0] == names[1] else names


def shared_index(first: Tables, second: Tables) -> tuple[float, float]:
    """Return the range of σ's index that both fits' data reach; without data, their boundaries."""
    spans = [fit.spec.sigma.basis.knots.boundary for fit in (first, second)]
    for state in (first.state, second.state):
        if state.data is not None and state.spec.sigma.index != "none":
            design = state.rows.design
            index = design.index_values(*fitted_values(design, state.centre)[:2])
            spans.append((index.min(), index.max()))
    lows, highs = zip(*spans, strict=True)
    return max(lows), min(highs)


def prior_shifts(
    fit: Tables, resample: Callable[[float], Tables], new: Any, probs: Probs
) -> pd.DataFrame:
    """Return the largest move of each quantile curve when the priors' scales change."""
    frame, shares = curve_rows(fit.spec, new), read_probs(probs)
    sd = population_sd(fit.state, frame).repeat(len(shares))
    base, parts = fit.quantiles(frame, shares), []
    for scale in _PRIOR_SCALES:
        other = resample(scale)
        shift = other.quantiles(frame, shares)["estimate"] - base["estimate"]
        rows = pd.DataFrame({"prior_scale": scale, "prob": base["prob"]})
        rows["where"], rows["shift"] = np.repeat(places(frame), len(shares)), shift
        rows["shift_sds"], rows["shift_ses"] = shift / sd, (shift / base["se"]).fillna(0.0)
        size = rows["shift_sds"].abs()
        rows["sensitive"] = (rows["shift_ses"].abs() > _MAX_PRIOR_SES) & (size > MIN_SHIFT)
        rows["converged"] = other.state.info["converged"]
        worst = rows.iloc[np.lexsort((size, rows["sensitive"]))].groupby("prob").tail(1)
        parts.append(worst.sort_index(key=lambda at: at % len(shares)))
    return pd.concat(parts, ignore_index=True)


def _parameters(first: Tables, second: Tables, level: float) -> pd.DataFrame:
    """Compare the parameters that mean the same in both fits."""
    one, two = first.spec, second.spec
    tables = [first.summary(level), second.summary(level)]
    shared = [name for name in tables[0].index if name in tables[1].index]
    apart = [] if one.fixed == two.fixed else list(one.fixed.names)
    apart += [] if one.sigma == two.sigma else one.sigma.names
    names = [name for name in shared if name not in apart and one.response == two.response]
    return _pair("parameter", names, [table.loc[names] for table in tables])


def _sigma(first: Tables, second: Tables, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Compare σ where both fits have data, if it is a function of the same thing in both."""
    fits, (one, two) = (first, second), (first.spec, second.spec)
    term, nothing = one.sigma, (pd.DataFrame(), pd.DataFrame())
    if term.terms.width or two.sigma.terms.width:
        if one.response != two.response or one.sigma_formula != two.sigma_formula:
            return nothing
        keys = one.grid()
        return keys, _pair("sigma", places(keys), [fit.sigma(keys, level) for fit in fits])
    low, high = shared_index(first, second)
    alike = (one.response, term.label, term.by) == (two.response, two.sigma.label, two.sigma.by)
    if not alike or low > high:
        return nothing
    at = np.linspace(low, high, _SIGMA_POINTS if term.label else 1)
    keys = pd.DataFrame(index=range(len(at) * term.basis.levels))
    if term.by:
        keys[term.by.column] = np.tile(pd.Series(term.by.levels), len(at))
    if term.label:
        keys[term.label] = at.repeat(term.basis.levels)
    return keys, _pair("sigma", places(keys), [fit.sigma(at, level) for fit in fits])


def _pair(
    quantity: str, where: Any, tables: list[pd.DataFrame], sd: Floats | float = np.inf
) -> pd.DataFrame:
    """Join two tables of the same rows. They can `disagree` only given the population's `sd`."""
    out = pd.DataFrame({"quantity": quantity, "where": list(map(label, where))})
    for side, table in zip(("first", "second"), tables, strict=True):
        out[[f"{name}_{side}" for name in COLUMNS]] = table[list(COLUMNS)].to_numpy()
    out["difference"] = out["estimate_first"] - out["estimate_second"]
    out["difference_ses"] = out["difference"] / np.fmax(out["se_first"], out["se_second"])
    widths = [out[f"upper_{side}"] - out[f"lower_{side}"] for side in ("first", "second")]
    out["width_ratio"] = widths[0] / widths[1]
    clear = out["difference_ses"].abs() > _MAX_SES
    out["disagree"] = clear & (out["difference"].abs() > MIN_SHIFT * sd)
    return out


def _warnings(table: pd.DataFrame, names: list[str]) -> list[str]:
    messages = []
    for quantity in ("mean", "quantile"):
        rows = table[table["quantity"] == quantity]
        if rows["disagree"].any():
            apart = rows[rows["disagree"]]
            worst = apart.loc[apart["difference"].abs().idxmax()]
            curve = f"the {worst['prob']:.3g} quantile at " if quantity == "quantile" else ""
            messages.append(
                f"The {quantity} curves disagree at {len(apart):,} of {len(rows):,} points, most "
                f"for {curve}{worst['where']}: {worst['estimate_first']:.4g} by the {names[0]} and "
                f"{worst['estimate_second']:.4g} by the {names[1]}, "
                f"{abs(worst['difference_ses']):.1f} SEs apart."
            )
    if messages:
        messages = [
            f"{' '.join(messages)} Fits of one model usually differ because its σ is wrong: that "
            "biases the mean of a posterior or of ML more than that of IRLS. Run check() on both, "
            "and try another index for σ."
        ]
    ratio = table.loc[table["quantity"] == "quantile", "width_ratio"].dropna()
    if len(ratio) and not 1 / _MAX_WIDTH_RATIO <= ratio.median() <= _MAX_WIDTH_RATIO:
        messages.append(
            f"The bands of the quantile curves disagree: those of the {names[0]} are typically "
            f"{ratio.median():.2g} times as wide as those of the {names[1]}. Trust the wider "
            "ones, and see whether the priors or the number of draws explain it."
        )
    return messages


def curve_rows(spec: Specification, new: object) -> pd.DataFrame:
    """Return the predictors of the complete rows of `new`, or else the default grid."""
    frame = spec.grid() if new is None else as_frame(new, "new")
    frame = spec.curve_columns(frame)
    if not len(frame):
        raise InputError("new has no row with every predictor.")
    return frame.reset_index(drop=True)


def population_sd(state: State, frame: pd.DataFrame) -> Floats:
    """Return half the gap between the curves at z = ±1, in the response's units, for each row."""
    reference = Reference(state.spec.rows(frame, typical=True).design, point_estimate(state))
    low, high = state.spec.response.inverse(reference.quantiles(np.array([-1.0, 1.0]))[0]).T
    return np.maximum((high - low) / 2, np.finfo(float).tiny)


def places(frame: pd.DataFrame) -> list[str]:
    """Name each row by its values, such as ``"Diet 1, Time 21"``."""
    return [
        ", ".join(
            f"{name} {f'{value:.5g}' if isinstance(value, float) else label(value)}"
            for name, value in zip(frame.columns, row, strict=True)
        )
        for row in frame.astype(object).to_numpy()
    ]
