"""The formulas that a search tries."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError, check_choice, check_count
from bayes_srgca.formula.parse import parse_formula, parse_sigma, with_spline_options
from bayes_srgca.formula.spline_call import SplineCall
from bayes_srgca.formula.tokens import quote
from bayes_srgca.splines.bases import MAX_DEGREE, MAX_DF

MAX_CANDIDATES = 10_000
CONSTANT = "1"
_DEFAULT_SIZES = 5  # zero to four interior knots
_AUTO = "auto"


class Candidate(NamedTuple):
    """One point of the grid. A `cause` says why its formulas could not be written."""

    df: int | None
    degree: int | None
    sigma_index: str
    sigma_df: int | None
    sigma_degree: int | None
    formula: str = ""
    sigma: str = ""
    cause: str = ""


def list_candidates(
    spec: Specification, df: Any, degree: Any, sigma_df: Any, sigma_degree: Any, sigma_index: Any
) -> list[Candidate]:
    """Cross the values to try, where None keeps the model's value; no model comes twice."""
    mean, sigma = _first_spline(spec.formula), parse_sigma(spec.sigma_formula)[0]
    if mean is None and (df is not None or degree is not None):
        raise InputError(f"df and degree apply to s() in the mean, and {spec.formula!r} has none.")
    if sigma is None and any(each is not None for each in (sigma_df, sigma_degree, sigma_index)):
        raise InputError(
            "The model's σ has no s(), so it has no shape to vary. Start from a sigma such as "
            "\"s(marginal_mean, 'increasing')\", and put '1' in sigma_index to try a constant too."
        )
    if all(each is None for each in (df, degree, sigma_df, sigma_degree, sigma_index)):
        if mean is None and sigma is None:
            raise InputError("There is nothing to select: neither formula has an s().")
        df, sigma_df = _default_df(mean), _default_df(sigma)
    axes = [
        _counts("df", df, 1, MAX_DF, bool(mean and mean.learnt)),
        _counts("degree", degree, 0, MAX_DEGREE),
        _indexes(spec, sigma, sigma_index),
        _counts("sigma_df", sigma_df, 1, MAX_DF, bool(sigma and sigma.learnt)),
        _counts("sigma_degree", sigma_degree, 0, MAX_DEGREE),
    ]
    if (count := math.prod(map(len, axes))) > MAX_CANDIDATES:
        raise InputError(
            f"The search has {count:,} candidates; the limit is {MAX_CANDIDATES:,}. Choose the "
            "mean first and then σ."
        )
    return list(dict.fromkeys(_write(spec, Candidate(*each)) for each in itertools.product(*axes)))


def _write(spec: Specification, asked: Candidate) -> Candidate:
    """Write the formulas, and read back the sizes that they came to have."""
    sigma = spec.sigma_formula if spec.sigma.x is None and spec.sigma.terms.width else CONSTANT
    if asked.sigma_index == CONSTANT:
        asked = asked._replace(sigma_df=None, sigma_degree=None)
    try:
        formula = with_spline_options(spec.formula, asked.df, asked.degree)
        if asked.sigma_index != CONSTANT:
            sizes = asked.sigma_df, asked.sigma_degree
            sigma = with_spline_options(spec.sigma_formula, *sizes, asked.sigma_index)
    except InputError as error:
        return asked._replace(cause=str(error))
    mean, spread = _size(_first_spline(formula)), _size(parse_sigma(sigma)[0])
    return Candidate(*mean, asked.sigma_index, *spread, formula, sigma)


def _first_spline(formula: str) -> SplineCall | None:
    atoms = itertools.chain.from_iterable(parse_formula(formula).fixed)
    return next((atom for atom in atoms if isinstance(atom, SplineCall)), None)


def _size(call: SplineCall | None) -> tuple[int | None, int | None]:
    """Return df and degree; a penalised curve has no fixed df."""
    return (None, None) if call is None else (None if call.learnt else call.df, call.degree)


def _default_df(call: SplineCall | None) -> list[int | str] | None:
    """Return the sizes with the fewest knots, and the model's size."""
    if call is None:
        return None
    return [
        *range(call.degree + 1, call.degree + 1 + _DEFAULT_SIZES),
        _AUTO if call.learnt else call.df,
    ]


def _values(name: str, given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(itertools.islice(given, MAX_CANDIDATES + 1)) if several else [given]
    if not values:
        raise InputError(f"{name} is empty. List the values to try, or leave it out.")
    return values


def _counts(name: str, given: Any, least: int, most: int, learnt: bool = False) -> list[Any]:
    """Read the values to try. None keeps the model's, as 'auto' does for a `learnt` curve's df."""
    if given is None:
        return [None]
    values = _values(name, given)
    if _AUTO in values and name.endswith("df") and not learnt:
        raise InputError(f"To try 'auto' as {name}, start from a model that has df='auto'.")
    return [
        None if learnt and each == _AUTO else check_count(f"Each {name}", each, least, most)
        for each in values
    ]


def _indexes(spec: Specification, sigma: SplineCall | None, given: Any) -> list[str]:
    current = CONSTANT if sigma is None else sigma.x.text
    if given is None:
        return [current]
    effects = spec.random.width
    means = ["marginal_mean", "conditional_mean"] if effects else ["mean", "marginal_mean"]
    # Another column could have other missing values, and so change the rows.
    spellings = {name: quote(name) for name in spec.extent.ranges}
    spellings |= {word: word for word in (CONSTANT, *means, current)}
    indexes = _values("sigma_index", given)
    for index in indexes:
        check_choice("sigma_index (a mean, '1', or a column of the model)", index, spellings)
    return [spellings[index] for index in indexes]
