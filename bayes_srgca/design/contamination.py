"""What ``contaminated=True`` adds to a model, and what it cannot go with."""

from collections.abc import Sequence

import pandas as pd

from bayes_srgca.core.families.contaminated import MOVING
from bayes_srgca.design.response import Response
from bayes_srgca.errors import InputError
from bayes_srgca.formula.tokens import quote

#: Fewer rows cannot tell a main part from the others. From the second number on, the side parts
#: follow age.
LEAST_ROWS, _LEAST_FOR_CURVES = 100, 500


def check_contaminated(subject: str | None, site: str | None) -> None:
    """Refuse rows that are not independent."""
    if subject:
        raise InputError(
            "contaminated=True takes each row to be ill or healthy on its own, so it does not go "
            f"with random effects or a correlation by {subject!r}. Keep one row for each subject."
        )
    if site:
        raise InputError(
            "contaminated=True does not go with site=, as a site's shift cannot be told from its "
            f"share of the ill. Give {site!r} as a category, in by= or covariates=."
        )


def main_family(family: str, response: Response, table: pd.DataFrame) -> str:
    """Return the main part's family: Box-Cox for positive values, as they are often skewed."""
    if len(table) < LEAST_ROWS:
        raise InputError(
            f"contaminated=True needs {LEAST_ROWS} rows or more to tell the parts apart; there are "
            f"{len(table)}."
        )
    values = table[response.column]
    positive = (values > 0).all() or (response.step and (values >= 0).all())
    return "lms" if response.transform == "identity" and positive else family


def side_formulas(table: pd.DataFrame, time: str | None, groups: Sequence[str]) -> dict[str, str]:
    """Return the formulas by which the side parts' shares and places follow age and the groups."""
    terms = [f"C({quote(name)})" for name in groups]
    if time is not None and time not in groups and len(table) >= _LEAST_FOR_CURVES:
        curved = table[time].nunique() > 2
        terms.append(f"s({quote(time)}, 'free', df='auto')" if curved else f"I({quote(time)})")
    return dict.fromkeys(MOVING, " + ".join(terms) or "1")
