"""The comparison of groups of subjects: its two tables, and its section of the report."""

import numpy as np
import pandas as pd

from bayes_srgca.cli.report.markup import Html, folded_if_long, picture, table, tag
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import FitWarning, InputError, warn
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.results.bands import COLUMNS
from bayes_srgca.results.contrasts import common_span
from bayes_srgca.results.probs import percent
from bayes_srgca.results.tidy import beside

#: The report's section, and the tables by the names of their files.
_Comparison = tuple[list[Html], dict[str, pd.DataFrame]]

GROUP_FILES = ("contrasts.csv", "traits.csv")
_LAST = ("baseline", "trait", *COLUMNS, "reached")
_NAMES = {
    "gain": "Gain",
    "area": "Area under the curve",
    "relative_rate": "Relative growth rate",
    "peak_rate": "Peak rate",
    "peak_age": "Time of the peak",
}


def compared_columns(spec: Specification) -> list[str]:
    """Return the columns whose levels have curves of their own, if there are subjects."""
    factors = [each for each in spec.fixed.crossed_with(spec.time) if len(each.levels) > 1]
    return list(dict.fromkeys(each.column for each in factors)) if spec.subject else []


def compare_groups(fit: Posterior, level: float, xlabel: str | None) -> _Comparison:
    """Compare the levels of each such column. Groups that cannot be compared cost no chart."""
    try:
        return _compare(fit, level, xlabel) if compared_columns(fit.spec) else ([], {})
    except InputError as error:
        warn(f"The groups are not compared. {error}", FitWarning)
        return [], {}


def _compare(fit: Posterior, level: float, xlabel: str | None) -> _Comparison:
    from bayes_srgca.plots.canvas import GROUP_COLOURS

    spec, grouping = fit.spec, list(fit.spec.extent.groups[0])
    for name in {*grouping, spec.time} & {"contrast", "target", *_LAST}:
        raise InputError(f"Their tables have a column {name!r} of their own. Rename yours.")
    low, high = common_span(spec, spec.extent.groups)
    own, parts, contrasts, differences = fit.traits(level=level), [], [], []
    for column in compared_columns(spec):
        found = fit.contrast(column, simultaneous=True, level=level, average=True)
        traits = fit.traits(contrast=column, level=level, average=True)
        contrasts.append(beside(found.astype({column: object}), {"contrast": column}))
        differences.append(beside(traits.astype({column: object}), {"contrast": column}))
        others = " and ".join(name for name in grouping if name != column)
        averaged = f", averaged over {others}" if others else ""
        caption = (
            f"Each level's median less that of the first{averaged}. The band holds at all times "
            f"and in all panels at once, with probability {percent(level)}."
        )
        figure = fit.plot_contrast(column, level=level, average=True, xlabel=xlabel)
        levels = found.groupby(column, sort=False)
        parts += [
            tag("h3", column),
            tag("ul", *(tag("li", _finding(rows, column, str(spec.time))) for _, rows in levels)),
            picture(figure, f"The differences between the levels of {column}", caption),
            tag("p", f"The differences from {spec.time} {low:g} to {high:g}, with intervals:"),
            _traits(traits, [column]),
        ]
    first = compared_columns(spec)[0]
    parts.append(tag("h3", "Each group"))
    if own[first].nunique() <= len(GROUP_COLOURS):
        medians = fit.plot_quantiles(probs=0.5, level=level, overlay=first, xlabel=xlabel)
        caption = "Bands that overlap do not show that two groups are alike."
        parts.append(picture(medians, "The groups' medians together", caption))
    parts.append(_traits(own, grouping))
    both = contrasts, [own.astype(dict.fromkeys(grouping, object)), *differences]
    tables = {name: _joined(each) for name, each in zip(GROUP_FILES, both, strict=True)}
    return parts, tables


def _finding(rows: pd.DataFrame, column: str, time: str) -> str:
    """Say when one level's band lies off zero."""
    level, baseline = (label(rows[name].iloc[0]) for name in (column, "baseline"))
    side = (rows["lower"] > 0).astype(int) - (rows["upper"] < 0)
    stretches = [
        f"{'above' if side[times.index[0]] > 0 else 'below'} {baseline} from {time} "
        f"{times.min():.3g} to {times.max():.3g}"
        for _, times in rows[time][side != 0].groupby(side.diff().ne(0).cumsum())
    ]
    if stretches:
        return f"{level} lies {', and '.join(stretches)}."
    last = rows.iloc[-1]
    return (
        f"{level} does not clearly differ from {baseline} at any time. At {time} {last[time]:g}, "
        f"the difference may lie between {last['lower']:.3g} and {last['upper']:.3g}."
    ).replace(" -", " −")


def _traits(long: pd.DataFrame, keys: list[str]) -> Html:
    """Lay out a row for each group and a column for each trait."""

    def cell(estimate: float, _: float, lower: float, upper: float) -> Html | str:
        if np.isnan(estimate):
            return ""
        half = (upper - lower) / 2 or abs(estimate) or 1.0
        digits = int(np.clip(1 - np.floor(np.log10(half)), 0, 15))
        shown = [f"{v:z,.{digits}f}".replace("-", "−") for v in (estimate, lower, upper)]
        return tag("span", shown[0], tag("small", f" ({shown[1]} to {shown[2]})"), class_="whole")

    cells = np.array([cell(*row) for row in long[list(COLUMNS)].to_numpy()], dtype=object)
    wide = pd.DataFrame(cells.reshape(-1, len(_NAMES)), columns=list(_NAMES.values()), dtype=object)
    names = long[keys].iloc[:: len(_NAMES)].map(label).reset_index(drop=True)
    return folded_if_long(table(pd.concat([names, wide], axis=1)), len(wide), "groups")


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables, with the numbers last. The command has no targets."""
    rows = pd.concat(tables, ignore_index=True).drop(columns="target", errors="ignore")
    last = [name for name in _LAST if name in rows]
    return rows[["contrast", *rows.columns.drop(["contrast", *last]), *last]]
