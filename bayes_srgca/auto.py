"""From a table and two column names to a model that needs no tuning."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import read_columns
from bayes_srgca.errors import DataWarning, InputError, check_choice, recording, warn
from bayes_srgca.formula.tokens import quote
from bayes_srgca.model import GrowthModel
from bayes_srgca.splines.shapes import SHAPES

#: The least independent units, rows or else subjects, for each refinement of the model.
LEAST_FOR_SIGMA, LEAST_FOR_FAMILY, LEAST_FOR_CURVES = 20, 50, 200
#: The scale is chosen on this many rows, and the process on whole subjects with about this many.
_SCALE_ROWS, _PROCESS_ROWS = 1000, 6000
#: A log must gain this much in AIC, so that a table keeps its own scale unless that matters.
_CLEAR_GAIN = 10.0

Arguments = dict[str, Any]


def auto_model(
    data: Any,
    y: str,
    x: str,
    by: str | None = None,
    subject: str | None = None,
    shape: str = "free",
) -> GrowthModel:
    """Build a model for the centiles of `y` over `x`, and print the call that makes it.

    It has the flexible family, and learns how smooth its median, σ, skew and tails are. A small
    table gets constant skew and tails, or the normal family. A response that is never negative,
    and more skewed than the family can follow, is modelled as its log.

    Parameters
    ----------
    data : DataFrame or dict
    y, x : str
        The columns of the measurement and of age.
    by : str, optional
        A column whose levels each get their own chart.
    subject : str, optional
        The column that names the subjects, if they have repeated visits. Their correlation is
        chosen by BIC, which takes a few fits.
    shape : str
        The median's shape, as in ``s()``.
    """
    model, description = choose(data, y, x, by, subject, shape)
    print(description)
    return model


def choose(
    data: Any, y: str, x: str, by: str | None, subject: str | None, shape: str
) -> tuple[GrowthModel, str]:
    """Return `auto_model`'s model and its description."""
    frame, groups = as_frame(data), [name for name in (by, subject) if name is not None]
    names = [y, x, *groups]
    for name in names:
        if not isinstance(name, str) or "`" in name or not name:
            raise InputError(f"y, x, by and subject are names of columns; got {name!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"y, x, by and subject must name different columns; got {names}.")
    shape = " ".join(sorted(str(shape).split(), reverse=True))
    check_choice("shape", shape, SHAPES)
    with recording(quiet=True):  # the model itself warns of the same things
        table = read_columns(frame, [y, x], groups).dropna()
    if subject is not None and len(table) and not table[subject].duplicated().any():
        warn(f"Each {subject} has one row, so the model has no subjects.", DataWarning)
        subject = None
    arguments, notes = _chart(table, y, x, by, subject, shape)
    if len(table) >= LEAST_FOR_SIGMA and not shape.endswith(("convex", "concave")):
        arguments, note = _with_scale(arguments, table, y, x)
        notes += [note] if note else []
    if subject is not None and len(table):
        arguments, note = _with_subjects(arguments, table, x, subject)
        notes.append(note)
    model = GrowthModel(data=frame, **arguments)
    lines = [f"    {arguments['formula']!r},", "    data,"]
    lines += [f"    {name}={text!r}," for name, text in arguments.items() if name != "formula"]
    return model, "\n".join([*(f"# {note}" for note in notes), "sg.GrowthModel(", *lines, ")"])


def _chart(
    table: pd.DataFrame, y: str, x: str, by: str | None, subject: str | None, shape: str
) -> tuple[Arguments, list[str]]:
    """Return the arguments for the centiles, and notes on what a small table goes without."""
    by = by if by is not None and table[by].nunique() > 1 else None
    parts = [rows for _, rows in table.groupby(by, observed=True)] if by else [table]
    counts = [len(rows) if subject is None else rows[subject].nunique() for rows in parts]
    units, least_rows = sum(counts), min(map(len, parts))
    # In a formula for σ, these words would name the model's mean.
    time = f"`{x}`" if x in ("mean", "marginal_mean", "conditional_mean") else quote(x)
    group, curved = f", by={quote(by)}" if by else "", table[x].nunique() > 2

    def smooth(shape: str, group: str) -> str:
        return f"s({time}, {shape!r}, df='auto'{group})"

    if curved:
        terms = f"{f'C({quote(by)}) + ' if by else ''}{smooth(shape, group)}"
    else:
        terms = f"C({quote(by)}) * I({time})" if by else f"I({time})"
    arguments, notes = {"formula": f"{quote(y)} ~ {terms}"}, []
    size = f"With {units:,} {'rows' if subject is None else 'subjects'}"
    if len(table) < LEAST_FOR_SIGMA:
        return arguments, [f"With {len(table)} rows, the errors are normal, with one SD."]
    own = group if least_rows >= LEAST_FOR_SIGMA else ""
    two_values = f"s({time}, 'free', df=1, degree=0{own})"
    arguments["sigma"] = smooth("free", own) if curved else two_values
    if units < LEAST_FOR_FAMILY:
        return arguments, [f"{size}, the errors are taken to be normal."]
    arguments["family"] = "flexible"
    if units < LEAST_FOR_CURVES or not curved:
        notes.append(
            f"{size} and {table[x].nunique():,} values of {x}, skew and tails are constant."
        )
    else:
        arguments["skew"] = smooth("free", group if min(counts) >= LEAST_FOR_CURVES else "")
        arguments["tails"] = smooth("free", "")
    return arguments, notes


def _with_scale(chart: Arguments, table: pd.DataFrame, y: str, x: str) -> tuple[Arguments, str]:
    """Take the response's log, which keeps a direction but no bend, if it fits clearly better."""
    values = table[y].to_numpy()
    if values.min() < 0 or not values.any():
        return chart, ""
    shift = "" if values.all() else f" + {np.quantile(values[values > 0], 0.1, method='lower'):g}"
    logged = f"log({quote(y)}{shift})" + chart["formula"].removeprefix(quote(y))
    # Evenly spaced in sorted order, so that the order of the rows changes nothing
    sample = table.sort_values([x, y])[:: -(-len(table) // _SCALE_ROWS)]
    simple = {name: text for name, text in chart.items() if name not in ("skew", "tails")}
    own, log = (_judged(sample, simple | {"formula": f}, "aic") for f in (chart["formula"], logged))
    if not _CLEAR_GAIN < own - log < np.inf:
        return chart, ""
    return chart | {"formula": logged}, f"AIC chose the log of {y}. Centiles keep its own units."


def _with_subjects(
    chart: Arguments, table: pd.DataFrame, x: str, subject: str
) -> tuple[Arguments, str]:
    """Add the best of a random intercept and the processes; then try a clock and no nugget."""
    codes = table[subject].cat.codes.to_numpy()
    kept = np.random.default_rng(0).random(codes.max() + 1) < _PROCESS_ROWS / len(table)
    sample = table[kept[codes]] if kept.sum() >= LEAST_FOR_FAMILY else table
    where, tied = f"{quote(x)} | {quote(subject)}", table.duplicated([subject, x]).any()

    def process(name: str, nugget: bool = True, clock: bool = False) -> Arguments:
        options = ", nugget=True" * nugget + ", clock=True" * clock
        return chart | {"correlation": f"{name}({where}{options})"}

    scores: dict[str, tuple[float, Arguments]] = {}

    def score(arguments: Arguments) -> float:
        label = arguments.get("correlation", "a random intercept")
        if label not in scores:
            scores[label] = _judged(sample, arguments, "bic"), arguments
        return scores[label][0]

    score(chart | {"formula": f"{chart['formula']} + (1 | {quote(subject)})"})
    for name in ("car1", "matern"):
        clock = score(process(name)) > score(process(name, clock=True))
        if not tied:
            score(process(name, nugget=False, clock=clock))
    (label, (best, arguments)), (second, (next_best, _)), *_ = sorted(
        scores.items(), key=lambda item: item[1][0]
    )
    margin = f", by {next_best - best:,.1f} over {second}" if np.isfinite(next_best) else ""
    return arguments, f"For a subject's visits, BIC chose {label}{margin}."


def _judged(table: pd.DataFrame, arguments: Arguments, criterion: str) -> float:
    """Return a candidate's AIC or BIC; infinity if it cannot be fitted."""
    try:
        with recording(quiet=True):
            fit = GrowthModel(data=table, **arguments).fit("ml")
    except (InputError, ArithmeticError, np.linalg.LinAlgError):
        return np.inf
    value = float(getattr(fit, criterion))
    return value if fit.converged and np.isfinite(value) else np.inf
