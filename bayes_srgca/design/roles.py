"""Which column plays which part in a model's formulas."""

import pandas as pd

from bayes_srgca.core.arrays import Index
from bayes_srgca.design import columns
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.design.sigma import SigmaTerm
from bayes_srgca.errors import InputError, suggest
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.parse import AsCategory, Atom, ParsedFormula, Products
from bayes_srgca.formula.spline_call import SplineCall


def check_roles(
    options: StudyOptions, parsed: ParsedFormula, numeric: list[str], categorical: list[str]
) -> None:
    """Refuse a column that is given two roles which cannot go together."""
    numbers = {parsed.response: "the response"} | dict.fromkeys(numeric, "a numeric predictor")
    labels = {str(parsed.subject): "the subject"} | dict.fromkeys(categorical, "a predictor")
    labels |= {term.column: "a grouping factor" for term in parsed.groups}
    if parsed.groups and options.survey:
        raise InputError(
            "A survey's weights are those of subjects, and do not apply to an effect that several "
            f"share. Give {parsed.groups[0].column!r} as cluster=, or leave the design out."
        )
    for name, column in options.columns.items():
        # A design's units may be sites, subjects or groups of the model.
        taken = numbers if name in ("cluster", "strata") else numbers | labels
        if column in taken and not (name == "weights" and column in numeric):
            raise InputError(f"{name}={column!r} is also {taken[column]}. Give it one role.")
        if name in ("censored", "weights"):
            numbers[column] = f"in {name}="


def sigma_index(
    call: SplineCall | None, added: Products, clustered: bool, names: list[str]
) -> Index:
    """Return what σ is a function of."""
    means = ("mean", "marginal_mean", "conditional_mean")
    if added:
        splines = [atom for product in added for atom in product if isinstance(atom, SplineCall)]
        for word in (each.x.text for each in (call, *splines) if each and each.x.text in means):
            raise InputError(
                f"A σ of {word} is one s(...), with no other term. For a sum of terms, use "
                f"columns; a column called {word!r} goes in backticks."
            )
        return "column"
    if call is None:
        return "none"
    word = call.x.text  # with its backticks, if it had any
    if word not in means:
        return "column"
    if word in names:
        raise InputError(
            f"In sigma, {word} could be the model's mean or the column {word!r}. For the column "
            f"write `{word}` in backticks; for the model's mean write "
            + ("marginal_mean or conditional_mean." if word == "mean" else "another column name.")
        )
    if word == "mean" and clustered:
        raise InputError(
            "With random effects there are two means. In sigma, write marginal_mean (the "
            "population curve) or conditional_mean (the subject's own)."
        )
    return "conditional" if word == "conditional_mean" and clustered else "marginal"


def column_roles(
    parsed: ParsedFormula,
    further: list[tuple[Atom, ...]],
    call: SplineCall | None,
    index: Index,
    frame: pd.DataFrame,
) -> tuple[list[str], list[str], set[str]]:
    """Return the numeric and categorical predictors, and the columns that are never numbers."""
    random = [product for term in parsed.random_terms for product in term.products]
    atoms = [atom for product in (*parsed.fixed, *random, *further) for atom in product]
    units = [parsed.subject or "", *(term.column for term in parsed.groups)]
    calls = [atom for atom in atoms if isinstance(atom, SplineCall)]
    by = [each.by for each in [*calls, call] if each and each.by]
    computed = [each.x for each in calls] + ([call.x] if call and index == "column" else [])
    computed += [atom for atom in atoms if isinstance(atom, Expression) and not atom.column]
    numeric = [name for expression in computed for name in expression.columns]
    plain = [atom.column for atom in atoms if isinstance(atom, Expression) and atom.column]
    declared = [atom.column for atom in atoms if isinstance(atom, AsCategory)]

    if parsed.response in (*numeric, *plain, *declared, *by, *units):
        raise InputError(
            f"The response {parsed.response!r} cannot also be a predictor. For a σ that follows "
            "the size of the response, use s(marginal_mean, ...) or s(conditional_mean, ...)."
        )
    never_numbers = {*by, *units}
    for name in never_numbers.intersection(numeric):
        raise InputError(
            f"Column {name!r} is used in by= or after |, so it is categorical and cannot "
            "also be used as a number. Copy it to a second column for that."
        )
    for name in dict.fromkeys(plain):
        undecided = name not in never_numbers and name not in numeric
        if undecided and columns.holds_categories(columns.get_column(frame, name)):
            never_numbers.add(name)
    numeric += [name for name in plain if name not in never_numbers]
    categorical = [name for name in plain if name in never_numbers] + declared + by
    return list(dict.fromkeys(numeric)), list(dict.fromkeys(categorical)), never_numbers


def time_column(
    time: str | None, parsed: ParsedFormula, sigma: SigmaTerm, numbers: pd.DataFrame
) -> str | None:
    """Return the user's choice, or else the first column under s(), in σ, or in a random slope."""
    if time is not None:
        if not isinstance(time, str) or time not in numbers:
            raise InputError(
                f"time={time!r} is not a numeric predictor of the model. {suggest(time, numbers)}"
            )
        return time
    curves = [a.x for product in parsed.fixed for a in product if isinstance(a, SplineCall)]
    random = [product for term in parsed.random_terms for product in term.products]
    slopes = [a for product in random for a in product if isinstance(a, Expression)]
    for expression in [*curves, *([sigma.x] if sigma.x else []), *slopes]:
        if expression.columns[0] in numbers:
            return expression.columns[0]
    return max(numbers, key=lambda name: numbers[name].nunique(), default=None)
