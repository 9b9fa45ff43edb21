"""The rows that were left out as wild."""

import pandas as pd

from bayes_srgca.cli.report.markup import Html, folded_if_long, table, tag
from bayes_srgca.cli.report.run import Run
from bayes_srgca.results.state import State

_MOST_SHOWN = 200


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
