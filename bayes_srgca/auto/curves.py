"""The curves that a table's size allows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from bayes_srgca.design.columns import get_column, holds_categories
from bayes_srgca.design.exclusion import exclude_wild, roles_of
from bayes_srgca.design.fitted_rows import check_responses, read_fitted
from bayes_srgca.design.groups import is_nested
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.design.response import Response
from bayes_srgca.errors import DataWarning, InputError, listing, recording, warn
from bayes_srgca.formula.tokens import quote

#: The least independent units, rows or else subjects, for each refinement of the model.
LEAST_FOR_SIGMA, LEAST_FOR_FAMILY, LEAST_FOR_CURVES = 20, 50, 200
_NO_AGE = "No x is given, so the centiles do not depend on age."
#: More groups than this share no curve, which keeps a formula within the limit on columns.
_MOST_SHARING = 20
#: With this many rows, a group's own curve is known well enough, however few its subjects.
_OWN_CURVE_ROWS = 600

Arguments = dict[str, Any]


class Roles(NamedTuple):
    """What `auto_model` was told of a table's columns.

    `by` is the column that numbers the combinations of the `factors`. `groups` are random.
    """

    y: str
    x: str | None
    by: str | None
    subject: str | None
    covariates: Sequence[str]
    options: StudyOptions
    factors: Sequence[str] = ()
    groups: Sequence[str] = ()


def read_roles(frame: pd.DataFrame, roles: Roles, exclude: bool) -> tuple[pd.DataFrame, Roles]:
    """Return the rows to fit, and the roles as they apply to that table."""
    y, x, _, subject, _, options, _, _ = roles
    factors, covariates, groups = map(_listed, (roles.factors, roles.covariates, roles.groups))
    names = [y, *(n for n in (x, subject) if n is not None), *factors, *covariates, *groups]
    words = "y, x, by, subject, groups and covariates"
    for name in names:
        if not isinstance(name, str) or "`" in name or not name:
            raise InputError(f"{words} are names of columns; got {name!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"{words} must name different columns; got {names}.")
    categories = [name for name in covariates if holds_categories(get_column(frame, name))]
    numbers = [*filter(None, [x]), *(name for name in covariates if name not in categories)]
    response = Response(y, options.censored, **options.scale)
    with recording(quiet=True):  # the model itself warns of the same things
        predictors = numbers, [*factors, *categories]
        table, _ = read_fitted(frame, response, *predictors, subject, options, groups)
        if exclude:
            mixed = bool(options.contaminated)
            columns = roles_of(response, x, predictors, subject, options.site, mixed)
            table = exclude_wild(table, columns)[0]
        check_responses(table, response)
    for name in covariates:
        if table[name].nunique() < 2:
            raise InputError(
                f"The covariate {name!r} has one value in all complete rows, so its effect cannot "
                "be estimated."
            )
    if subject is not None and not table[subject].duplicated().any():
        warn(f"Each {subject} has one row, so the model has no subjects.", DataWarning)
        subject = None
    factors = [name for name in factors if table[name].nunique() > 1]
    by = "`".join(factors) or None  # no column of the model has a backtick in its name
    if by and len(factors) > 1:
        table = table.assign(
            **{by: table.groupby(factors, observed=True).ngroup().astype("category")}
        )
    options = replace(options, censored=response.fitted_to(table).censored)
    return table, Roles(y, x, by, subject, covariates, options, factors, groups)


def chart_arguments(table: pd.DataFrame, roles: Roles, shape: str) -> tuple[Arguments, list[str]]:
    """Return the arguments for the centiles, and notes on what a small table goes without."""
    y, x, by, subject = roles[:4]
    parts = [rows for _, rows in table.groupby(by, observed=True)] if by else [table]
    counts = [len(rows) if subject is None else rows[subject].nunique() for rows in parts]
    units, least_rows = sum(counts), min(map(len, parts))
    if x is None and shape != "free":
        raise InputError(f"shape={shape!r} is that of a curve along x, and there is no x.")
    time, curved = _quoted(x or ""), x is not None and table[x].nunique() > 2
    group = f", by={quote(by)}" if by and len(roles.factors) == 1 else ""
    categories = [f"C({quote(name)})" for name in roles.factors]
    complete = len(parts) == math.prod(table[name].nunique() for name in roles.factors)
    crossed = " * ".join(categories) if complete else f"({' + '.join(categories)})"
    lacking = f"Some combinations of {listing(roles.factors)} have no rows"
    few = subject is not None and min(counts) < LEAST_FOR_CURVES and least_rows < _OWN_CURVE_ROWS
    small = few and len(parts) <= _MOST_SHARING

    def smooth(shape: str, group: str) -> str:
        return f"s({time}, {shape!r}, df='auto'{group})"

    curve = smooth(shape, "") if curved else f"I({time})"
    if x is None:
        terms = (crossed or "1") + (f" + (1 | {quote(subject)})" if subject else "")
    elif not by:
        terms = curve
    elif not curved or (shape == "free" and (small or not group)):
        # One curve, and differences from it with a roughness of their own: groups borrow strength.
        terms = f"{crossed} * {curve}"
    elif group:
        terms = f"{crossed} + {smooth(shape, group)}"
    elif complete:
        terms = f"{crossed} + {':'.join(categories)}:{curve}"
    else:
        raise InputError(
            f"{lacking}, and shape={shape!r} needs a curve for every combination. Leave the shape "
            "free, or give by= one column that names the groups."
        )
    in_median = "".join(f" + {_covariate(table[name], True)}" for name in roles.covariates)
    in_median += "".join(f" + {_random_term(table, roles, name)}" for name in roles.groups)
    in_sigma = "".join(f" + {_covariate(table[name], False)}" for name in roles.covariates)
    arguments, notes = {"formula": f"{quote(y)} ~ {terms}{in_median}"}, [_NO_AGE] * (x is None)
    notes += [] if complete else [f"{lacking}, so their effects are taken to add."]
    in_sigma += "" if group else "".join(f" + {each}" for each in categories)
    size = f"With {units:,} {'rows' if subject is None else 'subjects'}"
    if len(table) < LEAST_FOR_SIGMA:
        return arguments, [*notes, f"With {len(table)} rows, the errors are normal, with one SD."]
    sigma_group = group if least_rows >= LEAST_FOR_SIGMA else ""
    two_values = f"s({time}, 'free', df=1, degree=0{sigma_group})"
    arguments["sigma"] = (smooth("free", sigma_group) if curved else two_values) + in_sigma
    if x is None:
        in_sigma += f" + C({quote(by)})" if by and sigma_group else ""
        arguments["sigma"] = in_sigma.removeprefix(" + ") or "1"
    if roles.options.contaminated:
        return arguments, notes
    if units < LEAST_FOR_FAMILY:
        return arguments, [*notes, f"{size}, the errors are taken to be normal."]
    arguments["family"] = "flexible"
    if x is None:
        arguments |= {"skew": crossed} if by and min(counts) >= LEAST_FOR_CURVES else {}
    elif units < LEAST_FOR_CURVES or not curved:
        notes.append(
            f"{size} and {table[x].nunique():,} values of {x}, skew and tails are constant."
        )
    else:
        arguments["skew"] = smooth("free", group if min(counts) >= LEAST_FOR_CURVES else "")
        arguments["tails"] = smooth("free", "")
    return arguments, notes


def _listed(names: Any) -> list[Any]:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return list(names) if several else [names] * (names is not None)


def _random_term(table: pd.DataFrame, roles: Roles, group: str) -> str:
    """Littermates grow alike too. Without their slope, a contrast in gain would seem too sure."""
    follows = roles.x and roles.subject and is_nested(table[roles.subject], table[group])
    return f"({quote(str(roles.x)) if follows else 1} | {quote(group)})"


def _covariate(column: pd.Series, smooth: bool) -> str:
    name = _quoted(str(column.name))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return f"C({name})"
    return f"s({name}, 'free', df='auto')" if smooth and column.nunique() > 2 else name


def _quoted(name: str) -> str:
    """In a formula for σ, three words would name the model's mean."""
    return f"`{name}`" if name in ("mean", "marginal_mean", "conditional_mean") else quote(name)
