"""Refuse designs whose parameters the data cannot determine."""

from collections import Counter

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.core.curves import Curve
from bayes_srgca.design.columns import label, row_name
from bayes_srgca.design.groups import is_nested
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.design.terms import LARGEST, Category, Spline, Terms, evaluate
from bayes_srgca.errors import DataWarning, InputError, listing, warn

_FEW_SUBJECTS = 5
#: A gradient holds a covariance of the shared effects for each row of a cluster: 400 MB of them.
MAX_LINKED = 50_000_000
#: A column is spanned by others if they leave less than this share of it.
_ROUNDING = 1e-6


def check_identified(spec: Specification, rows: Rows) -> None:
    """Raise an InputError that names the first cause found."""
    design, name = rows.design, spec.response.column
    if max(max(a.max(initial=0), -a.min(initial=0)) for a in (design.x, design.z)) > LARGEST:
        raise InputError(f"The model's columns reach beyond {LARGEST:g}. Check or rescale them.")
    if np.ptp(design.y) == 0:
        raise InputError(
            f"The response {name!r} is {rows.table[name].iloc[0]:g} in every row, so there is no "
            "spread to model. Check that it is the right column."
        )
    curves = design.curves
    free = spec.fixed.width - sum(len(each.rows) for each in curves["beta"].penalties)
    if len(design.y) <= free:
        raise InputError(
            f"{len(design.y)} rows are too few for {free} coefficients and σ. "
            "Lower df or drop terms."
        )
    if design.family.positive and (outside := design.y <= 0).any():
        first = int(np.flatnonzero(outside)[rows.positions[outside].argmin()])
        raise InputError(
            f"family={spec.family!r} needs {spec.response.label} above zero, but "
            f"{row_name(rows.table.index, first)} has {design.y[first]:g} ({outside.sum():,} such "
            "rows in all). Use family='flexible', which takes any value."
        )
    _check_curve(spec.fixed, curves["beta"], rows.table)
    _check_censored_groups(spec, rows)
    _check_random_terms(spec, rows)
    for block, shape in spec.shapes.items():
        _check_curve(shape.terms, curves[block], rows.table)
    if spec.correlation is not None:
        if design.n_subjects == len(design.y):
            raise InputError(
                f"Each subject in column {spec.subject!r} has one visit, so there is no "
                "correlation to learn. Leave correlation= out."
            )
        check_distinct_times(spec, rows)
    if spec.random.width:
        _check_subjects(spec, np.diff(design.starts))


def check_sigma_terms(spec: Specification, rows: Rows) -> None:
    """Refuse a term of log σ that its spline and the earlier terms already span."""
    size, matrix = spec.sigma.basis.size, rows.design.curves["theta"].spanning_rows(condensed=True)
    left = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    spanned = left <= _ROUNDING * np.linalg.norm(matrix, axis=0)[: len(left)] + 1e-12
    for at in np.flatnonzero(spanned[size:]):
        raise InputError(
            f"In sigma, the term {spec.sigma.terms.names[at]!r} is constant, or collinear with the "
            "other terms, so its effect cannot be told from theirs. Drop it. (s(x) already holds a "
            "straight line in x.)"
        )


def check_distinct_times(spec: Specification, rows: Rows) -> None:
    """Refuse two measurements of a subject at one time, which a process alone cannot give."""
    if spec.correlation is None or spec.correlation.call.nugget:
        return
    x = spec.correlation.call.x
    tied = np.flatnonzero((np.diff(evaluate(x, rows.table), prepend=0.0) == 0) & ~rows.design.first)
    if len(tied):
        at, table = int(tied[0]), rows.table
        raise InputError(
            f"{spec.subject} {label(table[spec.subject].iloc[at])} has two measurements at "
            f"{x.columns[0]} {table[x.columns[0]].iloc[at]:g}, in {row_name(table.index, at - 1)} "
            f"and {row_name(table.index, at)} ({len(tied):,} such rows in all). Without a nugget "
            "they would have to be equal. Add nugget=True to correlation, for the error of "
            "measurement."
        )


def check_spread(spec: Specification, y: Floats, marginal: Floats, residual_sd: float) -> None:
    """Refuse data that the pilot fit, with its `marginal` means, follows without error."""
    about_curve = float(np.std(y - marginal))
    if residual_sd < 1e-5 * about_curve or about_curve < 1e-9 * np.std(y) + 1e-14 * np.abs(y).max():
        raise InputError(
            f"The model fits {spec.response.column!r} exactly, so there is no error to model. "
            "Check that it is measured, not computed from the predictors or copied within subjects."
        )


def _check_censored_groups(spec: Specification, rows: Rows) -> None:
    sides = pd.Series(rows.design.observations.censored)
    columns = {each.column: each for each in spec.fixed.factors if isinstance(each, Category)}
    for column, factor in columns.items() if sides.any() else ():
        means = sides.groupby(factor.codes(rows.table)).mean()
        if levels := [label(factor.levels[k]) for k in means.index[means.abs() == 1]]:
            warn(
                f"Where {column!r} is {listing(levels)}, every row is censored on one side. The "
                "data then only bound those centiles: how far they lie beyond the limit, and the "
                "size of a z-score, come from the prior.",
                DataWarning,
            )


def _check_random_terms(spec: Specification, rows: Rows) -> None:
    """Refuse effects that others span, and groups that are too few, too small or too tangled."""
    design, table = rows.design, rows.table
    terms = list(zip(spec.random_terms, design.effect_blocks, strict=True))
    for at, (term, block) in enumerate(terms):
        _check_columns(term.terms, design.z[:, block], table)
        for other, earlier in terms[:at]:
            a, b = table[other.column], table[term.column]
            both = np.hstack([design.z[:, earlier], design.z[:, block]])
            if is_nested(a, b) and is_nested(b, a) and _first_dependent(both, False) is not None:
                raise InputError(
                    f"Two random terms, of {other.column!r} and {term.column!r}, give the same "
                    "effect to the same groups of rows, so they cannot be told apart. Drop one."
                )
    for column in dict.fromkeys(each.column for each in spec.groups if each.column != spec.subject):
        count = table[column].nunique()
        if count in (1, len(table)):
            cause = "has one level" if count == 1 else "has a level for each row"
            raise InputError(
                f"Column {column!r} {cause}, so the spread between its levels cannot be estimated. "
                "Leave its term out."
            )
        if count < _FEW_SUBJECTS:
            warn(
                f"Column {column!r} has only {count} levels, so the spread between them, and with "
                "it every outer quantile, is barely known.",
                DataWarning,
            )
    _check_replicated(spec, rows)
    if sharing := design.sharing:
        size, names = np.diff(design.cluster_starts).max(), [each.column for each in spec.groups]
        if size * sharing.width**2 > MAX_LINKED:
            raise InputError(
                f"The levels of {listing(names)} link {size:,} rows through {sharing.width:,} "
                "effects. The limit on rows times the square of the effects is "
                f"{MAX_LINKED:,}. Drop a slope, or the crossed term with most levels."
            )


def _check_replicated(spec: Specification, rows: Rows) -> None:
    """Refuse a group whose every level has a fixed effect, as with one pen for each diet."""
    design, rng = rows.design, np.random.default_rng(0)
    plain = [np.arange(at.start, at.stop) for at, term in design.mean.placed if not term.penalty]
    x = design.x[:, np.concatenate([[], *plain]).astype(int)] if spec.groups else design.x
    for term, block in zip(reversed(spec.groups), reversed(design.effect_blocks), strict=False):
        level = rows.table[term.column]
        # The fixed columns span effects drawn at random only if they span all.
        effects = design.z[:, block] * rng.normal(size=len(x))[level.cat.codes, None]
        left = effects - x @ np.linalg.lstsq(x, effects)[0]
        if (np.linalg.norm(left, axis=0) < _ROUNDING * np.linalg.norm(effects, axis=0)).any():
            raise InputError(
                f"The fixed terms give each level of {term.column!r} an effect of its own, so the "
                "spread between its levels cannot be told from theirs. That needs several levels "
                "for each treatment."
            )


def _check_subjects(spec: Specification, visits: np.ndarray) -> None:
    subject, effects = spec.subject, spec.random.width
    if len(visits) == 1:
        raise InputError(
            f"Column {subject!r} names one subject, and random effects need several. "
            "Leave the (... | ...) term out."
        )
    if visits.max() == 1:
        raise InputError(
            f"Each subject in column {subject!r} has one visit, so random effects cannot be told "
            "from the error. Leave the (... | ...) term out: the quantiles then cover both."
        )
    if visits.max() <= effects:
        warn(
            f"No subject in {subject!r} has more visits than the {effects} random effects, which "
            "are then hard to tell from the error. Forecasts are unreliable; use fewer effects.",
            DataWarning,
        )
    if len(visits) < _FEW_SUBJECTS:
        warn(
            f"Column {subject!r} names only {len(visits)} subjects, so the spread between "
            "subjects, and with it every outer quantile, is barely known.",
            DataWarning,
        )


def _check_curve(terms: Terms, curve: Curve, table: pd.DataFrame) -> None:
    """Check a penalised curve on its few condensed rows; only an explanation needs them all."""
    sound = bool(curve.penalties) and _first_dependent(curve.spanning_rows(True), False) is None
    _check_columns(terms, np.empty((0, 0)) if sound else curve.spanning_rows(), table)


def _check_columns(terms: Terms, matrix: Floats, table: pd.DataFrame) -> None:
    for factor in terms.factors:
        if isinstance(factor, Category) and factor.reduced and len(factor.levels) == 1:
            raise InputError(
                f"Column {factor.column!r} has the one level {factor.levels[0]!r}, so it has no "
                "effect to estimate. Leave it out of the formula."
            )
    centred = terms.products[:1] == ((),) and len(matrix) == len(table)  # no penalty's rows
    dependent = _first_dependent(matrix, intercept=centred)
    if dependent is not None:
        raise InputError(_explain(terms, matrix, dependent, table))
    repeated = [name for name, count in Counter(terms.names).items() if count > 1]
    if repeated:
        raise InputError(
            f"Two terms are both called {repeated[0]!r}. Drop one, or rename a column."
        )


def _first_dependent(matrix: Floats, intercept: bool) -> int | None:
    """Return the first column that earlier ones span, judged so that units do not matter."""
    if not matrix.size:
        return None
    centred = matrix - matrix.mean(axis=0) * (np.arange(matrix.shape[1]) > 0) * intercept
    left = np.abs(np.diagonal(np.linalg.qr(centred, mode="r")))
    least = _ROUNDING * np.linalg.norm(centred, axis=0) + 1e-12 * np.linalg.norm(matrix, axis=0)
    small = np.flatnonzero(left <= least[: len(left)])
    return int(small[0]) if small.size else None


def _explain(terms: Terms, matrix: Floats, column: int, table: pd.DataFrame) -> str:
    name = terms.names[column]
    ends = np.cumsum(terms.widths)
    which = int(np.searchsorted(ends, column, side="right"))
    product, first = terms.products[which], ends[which] - terms.widths[which]
    if product and isinstance(spline := product[-1], Spline):
        # This level's own curve, on this level's own rows
        size = len(spline.names)
        start = first + (column - first) // size * size
        prefix = Terms((product[:-1],)).matrix(table)[:, (column - first) // size]
        if spline.learnt and len(np.unique(evaluate(spline.x, table)[prefix != 0])) < 2:
            return (
                f"For {name.rpartition(':s(')[0]}, {spline.x.label!r} has a single value, which "
                "cannot determine a curve. Merge that group with another, or leave it out."
            )
        block = matrix[: len(table)][prefix != 0, start : start + size]
        block = np.column_stack([prefix[prefix != 0], block])
        too_few = len(block) and (len(block) <= size or _first_dependent(block, False) is not None)
        if too_few and not spline.learnt:
            x = evaluate(spline.x, table)[prefix != 0]
            knots = spline.basis.knots
            group = f"For {name.rpartition(':s(')[0]}, " if len(product) > 1 else ""
            breaks = [knots.boundary[0], *knots.interior, knots.boundary[1]]
            return (
                f"{group}{spline.x.label!r} has {len(np.unique(x))} distinct values from "
                f"{x.min():g} to {x.max():g}, which cannot determine a curve with boundary and "
                f"knots at {', '.join(f'{each:g}' for each in breaks)}. Lower df, give knots= "
                "inside that range" + (", or fit this group on its own." if group else ".")
            )
    if not matrix[:, column].any():
        return f"The term {name!r} is zero in every row. Drop it, or merge levels that never meet."
    norms = np.linalg.norm(matrix[:, : column + 1], axis=0)
    shares = np.linalg.lstsq(matrix[:, :column] / norms[:-1], matrix[:, column] / norms[-1])[0]
    others = [terms.names[each] for each in np.flatnonzero(np.abs(shares) > 1e-6)]
    return (
        f"The term {name!r} is collinear with {listing(others)}, so their effects cannot be told "
        "apart. Drop one of them. (s(x) already holds a straight line in x; before taking powers "
        "of a column far from zero, subtract a round number.)"
    )
