"""Notice ids that restart in each group, and so join different subjects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtri

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import label, row_name
from bayes_srgca.errors import DataWarning, InputError, listing, private, warn

#: Columns whose level a subject nearly always keeps, by words in their names.
_LIFELONG = {"sex", "gender", "sexe", "sexo", "geschlecht"}
_LIFELONG |= {"breed", "strain", "species", "genotype"}
#: Up to this share of subjects, changes of level look like slips.
_RARE_CHANGES = 0.05
#: A numeric predictor with so few values may be a code for groups.
_MAX_CODES = 12
#: Levels alternate if they change at least this share as often as they would in a random order.
_ALTERNATION = 0.6
#: The p-values of clear and of weak evidence.
_CLEAR, _WEAK = 1e-3, 0.05
#: Residuals are ranked among about so many rows of like age, as their spread changes with age.
_RANKED_ROWS = 40


def check_ids(
    table: pd.DataFrame, y: str, time: str | None, subject: str, columns: Sequence[str]
) -> None:
    """Refuse ids that stand for a different subject in each level of one of the `columns`.

    A subject may change its level, as in a crossover trial. But joined subjects have their levels
    at the same ages, and their values are alike within a level and not from one level to another.
    """
    ids = table[subject].cat.codes.to_numpy()
    repeated = (np.bincount(ids) > 1).sum()
    ages = table[time].to_numpy() if time else np.zeros(len(table))
    groups = {}
    for name in dict.fromkeys(columns):
        coded = isinstance(table[name].dtype, pd.CategoricalDtype)
        if name not in (subject, time) and (coded or table[name].nunique() <= _MAX_CODES):
            groups[name] = pd.factorize(table[name], sort=True)[0]
    for name, level in groups.items():
        counts = pd.Series(level).groupby(ids).nunique()
        changing = counts.index[counts > 1].to_numpy()
        if not len(changing):
            continue
        examples = listing(map(label, table[subject].cat.categories[changing]), most=3)
        first = row_name(table.index, int(np.isin(ids, changing).argmax()))
        seen = (
            f"{len(changing):,} of {len(counts):,} subjects have more than one {name}"
            f"{private(f': {subject} {examples}') or f' (first: {first})'}."
        )
        cure = (
            f"To make the ids unique: data[{subject!r}] = data[{name!r}].astype(str) + ' ' + "
            f"data[{subject!r}].astype(str)."
        )
        words = set("".join(c if c.isalpha() else " " for c in name.lower()).split())
        lifelong, rare = bool(words & _LIFELONG), len(changing) <= _RARE_CHANGES * repeated
        if lifelong and not rare and len(changing) > 1:
            raise InputError(
                f"{seen} Ids that restart in each {name} join different subjects. {cure} If "
                "subjects do change it, give the column another name."
            )
        rows, apart, shared = np.isin(ids, changing), 1.0, 0.0
        if _alternates(ids[rows], level[rows], ages[rows]):
            scores = _scores(table[y].to_numpy(), ages, level, list(groups.values()))
            apart, shared = _nested_anova(scores[rows], ids[rows], level[rows])
        # A trial gives each subject every level, but numbers that restart run out unevenly.
        sizes = pd.Series(ids).groupby(level).nunique()
        if apart < _CLEAR and shared > (_CLEAR if sizes.min() < 0.75 * sizes.max() else _WEAK):
            raise InputError(
                f"{seen} Their values agree within a {name} but not from one to another, so the "
                f"ids seem to restart in each {name} and to join different subjects. {cure} If "
                "they are the same subjects, give GrowthModel a random effect of it: "
                f"(1 + C({name}) | {subject})."
            )
        slip = lifelong or (rare and isinstance(table[name].dtype, pd.CategoricalDtype))
        if slip or (apart < _WEAK and shared > _WEAK):
            warn(
                f"{seen} If the ids restart in each {name}, different subjects are joined, and "
                f"forecasts are wrong. {cure}",
                DataWarning,
            )


def _alternates(ids: np.ndarray, level: np.ndarray, ages: Floats) -> bool:
    """Whether an id's levels are mixed along age, and do not follow one another in blocks."""
    order = np.lexsort((level, ages, ids))
    changes = ((np.diff(level[order]) != 0) & (np.diff(ids[order]) == 0)).sum()
    cells = pd.Series(ids).groupby([ids, level]).size()
    rows = cells.groupby(level=0).sum()
    expected = (rows - (cells**2).groupby(level=0).sum() / rows).sum()
    return bool(changes >= _ALTERNATION * expected and changes >= len(cells) - len(rows) / 2)


def _scores(y: Floats, ages: Floats, level: np.ndarray, groups: list[np.ndarray]) -> Floats:
    """Return normal scores of the residuals from each level's cubic in age, and from the groups.

    Both variables are taken as ranks, so that neither their scale nor a wild value matters.
    """
    place, y = (pd.Series(each).rank(pct=True).to_numpy() for each in (ages, y))
    residuals = pd.Series(y, copy=True)
    for rows in residuals.groupby(level).indices.values():
        powers = np.vander(place[rows], 4)
        residuals[rows] -= powers @ np.linalg.lstsq(powers, y[rows])[0]
    for group in groups:
        residuals -= residuals.groupby(group).transform("mean")
    alike = residuals.groupby((place * (len(y) // _RANKED_ROWS) - 1e-9).astype(int))
    return ndtri((alike.rank() - 0.5) / alike.transform("size")).to_numpy()


def _nested_anova(scores: Floats, ids: np.ndarray, level: np.ndarray) -> tuple[float, float]:
    """Return the p-values of an effect of each level of an id, and of one that its levels share."""
    cells = pd.Series(scores).groupby([ids, level])
    means, sizes = cells.mean(), cells.size()
    centres = means.groupby(level=0).transform("mean")
    count = len(np.unique(ids))
    df = len(scores) - len(means), len(means) - count, count - 1
    if min(df) < 1:
        return 1.0, 0.0
    noise = ((scores - cells.transform("mean")) ** 2).sum() / df[0] * (1 / sizes).mean()
    within = ((means - centres) ** 2).sum() / df[1]
    between = ((centres - means.mean()) ** 2).sum() / df[2]
    if not within:
        return 1.0, 0.0
    apart = fdtrc(df[1], df[0], within / noise) if noise else 0.0
    return float(apart), float(fdtrc(df[2], df[1], between / within))
