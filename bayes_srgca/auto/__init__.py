"""From a table and two column names to a model that needs no tuning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bayes_srgca.auto.curves import LEAST_FOR_SIGMA, Roles, chart_arguments, read_roles
from bayes_srgca.auto.recording import find_recording
from bayes_srgca.auto.sites import with_site_curves
from bayes_srgca.auto.trials import SCALES, on_scale, with_scale, with_subjects
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.contamination import check_contaminated
from bayes_srgca.design.exclusion import OUTLIERS
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.design.subject_ids import check_ids
from bayes_srgca.errors import check_choice, printable, recording
from bayes_srgca.model import GrowthModel
from bayes_srgca.splines.shapes import SHAPES

_NO_OPTIONS = StudyOptions()


def auto_model(
    data: Any,
    y: str,
    x: str | None = None,
    by: str | Sequence[str] | None = None,
    subject: str | None = None,
    shape: str = "free",
    *,
    covariates: Sequence[str] = (),
    groups: str | Sequence[str] = (),
    censored: str | None = None,
    censoring: str | None = None,
    limit: float | str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    step: float | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    site: str | None = None,
    site_curves: bool | None = None,
    outliers: str = "exclude",
    scale: str = "auto",
    contaminated: bool = False,
) -> GrowthModel:
    """Build a model for the centiles of `y` over `x`, and print the call that makes it.

    It has the flexible family, and estimates how smooth its median, σ, skew and tails are. A small
    table gets constant skew and tails, or the normal family. AIC chooses the scale: the response's
    own, its log if it is never negative, or its logit if it has two bounds. A shape that bends
    keeps the response's own, with the Box-Cox family if a centile would be negative. A step that is
    coarse for the values' spread, and a heap at a floor or a ceiling, are found and used.

    Parameters
    ----------
    data : DataFrame or dict
    y, x : str
        The columns of the measurement and of age. With no `x`, the centiles are level.
    by : str or sequence of str, optional
        A column whose levels each get their own chart, or the columns of a factorial design. There,
        and in small groups of subjects, free medians are one curve plus smooth differences.
    subject : str, optional
        The column that names the subjects, if they have repeated visits. Their correlation is
        chosen by BIC, which takes a few fits.
    shape : str
        The median's shape, as in ``s()``.
    covariates : sequence of str
        Further columns. A number gets a smooth curve in the median and a slope in log σ; a
        category gets a shift in both.
    groups : str or sequence of str
        Columns whose levels are a random sample, such as litters, pens or raters. Each gets a
        random intercept, and a slope if it holds whole subjects.
    censored, censoring, limit, bounds, step, weights, cluster, strata, site : optional
        As for `GrowthModel`.
    site_curves : bool, optional
        Whether each site's shift is a smooth curve along `x`. By default, where the data show it.
    outliers : {"exclude", "keep"}
        By default, wild rows are left out before anything is chosen, and one warning names them.
    scale : {"auto", "identity", "log", "sqrt", "logit"}
        Fixes the scale on which the response is modelled, and on which the median has its `shape`.
    contaminated : bool
        As for `GrowthModel`. The scale is then the log, unless values are negative, and far values
        stay in the fit, as its side parts are for them.
    """
    given = censored, bounds, step, weights, cluster, strata, site, censoring, limit
    options, columns = StudyOptions(*given, contaminated, site_curves), (y, x, by, subject)
    model, description = choose(data, *columns, shape, covariates, options, outliers, scale, groups)
    print(printable(description))
    return model


def choose(
    data: Any,
    y: str,
    x: str | None,
    by: Any,
    subject: str | None,
    shape: str,
    covariates: Sequence[str] = (),
    options: StudyOptions = _NO_OPTIONS,
    outliers: str = "exclude",
    scale: str = "auto",
    groups: Any = (),
) -> tuple[GrowthModel, str]:
    """Return `auto_model`'s model and its description."""
    frame = as_frame(data)
    shape = " ".join(sorted(str(shape).split(), reverse=True))
    check_choice("shape", shape, SHAPES)
    check_choice("outliers", outliers, OUTLIERS)
    check_choice("scale", scale, SCALES)
    # A transform keeps a curve's direction, but not its bend.
    bent = shape.endswith(("convex", "concave", "sigmoid"))
    roles = Roles(y, x, None, subject, covariates, options, by, groups)
    table, roles = read_roles(frame, roles, outliers == "exclude")
    if options.contaminated:
        check_contaminated(roles.subject, options.site)
        # AIC would choose the scale that suits the ill. The main part has a power of its own.
        if scale == "auto":
            scale = "log" if table[y].min() >= 0 and not bent else "identity"
    if roles.subject is not None:
        with recording(quiet=True):  # the model warns; a refusal should come before any trial fit
            levels = [
                *roles.factors,
                *roles.covariates,
                *roles.groups,
                *filter(None, [options.site]),
            ]
            check_ids(table, y, x, roles.subject, levels)
    found, seen = find_recording(table, roles, options.censored is not None)
    options = replace(options, **found)
    roles = roles._replace(options=replace(roles.options, **found))
    arguments, notes = chart_arguments(table, roles, shape)
    notes = seen + notes
    if scale != "auto":
        arguments = on_scale(
            arguments, table, y, scale, bool(options.contaminated and options.step)
        )
    elif len(table) >= LEAST_FOR_SIGMA:
        arguments = with_scale(arguments, table, roles, bent, notes)
    if roles.subject is not None and x is not None:
        arguments = with_subjects(arguments, table, roles, notes)
    if options.site and options.site_curves is None and x is not None:
        arguments = with_site_curves(arguments, table, roles, notes)
    arguments |= options.given | ({"outliers": outliers} if outliers == "exclude" else {})
    model = GrowthModel(data=frame, **arguments)
    lines = [f"    {arguments['formula']!r},", "    data,"]
    lines += [f"    {name}={text!r}," for name, text in arguments.items() if name != "formula"]
    return model, "\n".join([*(f"# {note}" for note in notes), "sg.GrowthModel(", *lines, ")"])
