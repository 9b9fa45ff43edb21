"""The report's chart, its table of centiles, its covariates and sites, and the rows left out."""

import numpy as np
import pandas as pd

from bayes_srgca.cli.output import file_stem
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.report.markup import Html, folded_if_long, picture, table, tag
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.results.probs import ordinal, read_probs
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import beyond_limits

_MOST_SHOWN = 200


def chart(run: Run) -> Html:
    """Return the chart with its caption."""
    caption = (
        "Each curve is a centile: that share of new subjects is expected below it. A band or a "
        f"bar shows how well the curve is known ({100 * run.file.level:g}% credible); it is not a "
        "range for subjects."
    )
    caption += _held(run.posterior.spec)
    return picture(run.made["chart.png"], "Centile curves with their bands, over the data", caption)


def centiles(run: Run) -> list[Html]:
    """Tabulate the chart at round times."""
    spec, shares = run.posterior.spec, np.unique(read_probs(run.file.probs))
    rows = _round_rows(spec) if run.file.ages is None else spec.extent.rows_within(run.file.ages)
    values = run.posterior.quantiles(rows, shares)["estimate"].to_numpy().reshape(len(rows), -1)
    # One number of decimals for all, with four digits in a typical value.
    typical = np.nanmedian(np.abs(values)) or 1.0
    decimals = int(np.clip(3 - np.floor(np.log10(typical)), 0, 15))
    found = pd.DataFrame(values, columns=list(map(ordinal, shares)))
    beyond = np.abs(beyond_limits(spec, values)) == 1
    marks = np.pad(beyond, [(0, 0), (rows.shape[1], 0)])
    shown = table(pd.concat([rows, found], axis=1), dict.fromkeys(found, decimals), marks)
    words = f"The chart's values of {spec.response.column}.{_held(spec)}"
    if beyond.any():
        words += " † marks a value beyond the limit of the measurements: it is extrapolated."
    words += " quantiles.csv has the centiles with their bands."
    if spec.response.step and not spec.contaminated:
        words += " Each score's centile at each age is in norms.csv."
    return [tag("p", words), folded_if_long(shown, len(rows), "rows")]


def covariate_files(spec: Specification) -> dict[str, str]:
    """Name a picture for each numeric covariate. No two names differ only in case."""
    files: dict[str, str] = {}
    for name in spec.extent.typical:
        stem = f"covariate_{file_stem(name)}"
        while f"{stem}.png" in files.values():
            stem += "_"
        files[name] = f"{stem}.png"
    return files


def covariates(run: Run) -> list[Html]:
    """Show the centiles along each numeric covariate."""
    return [
        picture(
            run.made[file], f"Centile curves along {x}", f"The centiles along {x}, at a few ages."
        )
        for x, file in covariate_files(run.posterior.spec).items()
    ]


def sites(run: Run) -> list[Html]:
    """Show and tabulate the sites' effects."""
    if "sites.csv" not in run.made:
        return []
    effects = run.made["sites.csv"].iloc[:, :-1].copy()  # none has been added
    effects.isetitem(0, effects.iloc[:, 0].map(label))
    headings = ["Shift", "2.5%", "97.5%", "Scale", "2.5%", "97.5%"]
    effects.columns = [effects.columns[0], "Rows", *headings]
    caption = (
        "Against the chart, a site's z-scores have its shift as their mean and its scale as their "
        "SD. Scores from fit.nc allow for both; those from lms.csv do not."
    )
    return [
        picture(run.made["sites.png"], "Each site's shift and scale", caption),
        folded_if_long(table(effects, dict.fromkeys(headings, 2)), len(effects), "sites"),
    ]


def _held(spec: Specification) -> str:
    """Say at which covariates and which site the curves are drawn."""
    extent = spec.extent
    parts = [f"the typical {name} for each {spec.time}" for name in extent.moving]
    parts += [
        f"{name} = {at:.4g}" for name, at in extent.typical.items() if name not in extent.moving
    ]
    parts += [f"the typical {spec.site.column}"] if spec.site else []
    return f" The curves are for {' and '.join(parts)}." if parts else ""


def _round_rows(spec: Specification) -> pd.DataFrame:
    """Return each group's typical rows at about a dozen round times."""
    from matplotlib.ticker import MaxNLocator

    if spec.time is None:
        return spec.grid()
    parts = []
    for at, group in enumerate(spec.extent.groups):
        low, high = spec.extent.span(group)
        ticks = np.asarray(MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(low, high))
        parts.append(spec.extent.rows_at(at, ticks[(ticks >= low) & (ticks <= high)]))
    return pd.concat(parts, ignore_index=True)


def excluded_table(state: State, with_ids: bool) -> pd.DataFrame:
    """Return each row's place in the user's table, its used columns and the reason."""
    ids = filter(None, [state.spec.subject, *(each.column for each in state.spec.groups)])
    rows = state.excluded.drop(columns=[] if with_ids else list(ids))
    return rows.reset_index(names=rows.index.name or "row", allow_duplicates=True)


def left_out(run: Run) -> list[Html]:
    """Return the report's section, which has no id; nothing if no row was left out."""
    state = run.posterior.state
    if not state.exclusion or not (count := state.exclusion.count):
        return []
    rows, spec = excluded_table(state, with_ids=False), state.spec
    used = rows.columns[1:-1].isin([spec.time, spec.response.column])
    shown = rows.loc[:, [True, *used, True]].head(_MOST_SHOWN)
    words = (
        f"{count:,} of {count + state.info['rows']:,} complete rows look wild, and took no part "
        "in the fit or its checks. Crosses mark them on the chart, and excluded.csv lists them. "
        'To fit them, give --outliers keep, or write outliers = "keep" in the model file.'
    )
    return [tag("p", words), folded_if_long(table(shown), len(shown), "rows")]
