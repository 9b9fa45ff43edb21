"""What a subject's other visits say of a value."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.wild.rivals import FAR
from bayes_srgca.wild.running import running_median

#: Two visits agree if their scores are this many SDs apart or less, or this share of their size.
_AGREE, _AGREE_SHARE = 2.5, 0.2
#: Up to this many SDs out, one visit is enough to believe in a subject who is truly that far.
CREDIBLE = 10.0
#: A spike is this many SDs of a step away from the visits around it, and this many of the chart's.
SPIKE_STEPS, SPIKE_SDS = 8.0, 1.0
_MIN_STEPS = 30
#: So many visits that agree are believed, whatever the subject's others say.
_LASTING = 3


def borne_out(scores: Floats, far: Bools, subject: Ints, limit: float) -> Bools:
    """Return the `far` rows that are in the main run of their subject's scores, or a lasting one.

    A run is a chain of scores that agree. The main one is the longest that comes within `CREDIBLE`
    SDs, or else the longest. A run of one visit must come that near, and any other within `limit`.
    """
    rows = np.flatnonzero(np.isin(subject, subject[far]))
    rows = rows[np.lexsort((scores[rows], subject[rows]))]
    z, ids = scores[rows], subject[rows]
    apart = np.diff(z) > np.maximum(_AGREE, _AGREE_SHARE * np.abs(z[1:]))
    run = np.cumsum(np.r_[True, apart | (np.diff(ids) != 0)])[: len(rows)]
    runs = pd.DataFrame({"subject": ids, "nearest": np.abs(z), "visits": 1}).groupby(run)
    runs = runs.agg({"subject": "first", "nearest": "min", "visits": "sum"})
    runs = runs[runs["nearest"] < np.where(runs["visits"] > 1, limit, min(limit, CREDIBLE))]
    runs = runs.assign(far=runs["nearest"] >= CREDIBLE, short=-runs["visits"])
    main = runs.sort_values(["far", "short", "nearest"]).drop_duplicates("subject").index
    main = main.union(runs.index[~runs["far"] & (runs["visits"] >= _LASTING)])
    found = np.full(len(scores), False)
    found[rows] = np.isin(run, main)
    return found & far


def wild_visits(z: Floats, surprises: Callable[[Ints], tuple[Floats, Floats]]) -> Bools:
    """Judge one subject's visits, in order of time, by their scores on a fitted chart.

    `surprises` gives how far each of some rows is from what the others of them predict: in SDs of
    that prediction, and in z.
    """
    far = np.abs(z) > FAR
    wild = far & ~borne_out(z, far, np.zeros(len(z), dtype=np.int64), np.inf)
    for at in np.flatnonzero(wild & (np.abs(z) < CREDIBLE)):  # a long gap may explain it
        rows = np.r_[at, np.flatnonzero(~wild)]
        wild[at] = abs(surprises(rows)[0][0]) > SPIKE_STEPS
    while len(rows := np.flatnonzero(~wild)) > 1:
        steps, sds = np.abs(surprises(rows))
        worst = int(np.where(sds > SPIKE_SDS, steps, 0).argmax())
        if steps[worst] <= SPIKE_STEPS or sds[worst] <= SPIKE_SDS:
            break
        # After a true change of level, the visits beside it would be as surprising without it.
        others = np.delete(rows, worst)
        beside = surprises(others)[0][max(worst - 1, 0) : worst + 1]
        if np.abs(beside).max() > steps[worst] / 2:
            break
        wild[rows[worst]] = True
    return wild


def spikes(scores: Floats, time: Floats, subject: Ints) -> Bools:
    """Return the visits that leave the subject's path, to which the next visit returns.

    A last visit is never one: a sudden change may be why the subject left.
    """
    order = np.lexsort((scores, time, subject))
    z, same = scores[order], np.diff(subject[order]) == 0
    found = np.full(len(scores), False)
    if same.sum() < _MIN_STEPS:
        return found
    steps, sd = np.diff(z), np.full(len(same), np.inf)
    sd[same] = running_median(time[order][1:][same], np.abs(steps[same])) / 0.6745
    large = np.abs(steps) > np.maximum(SPIKE_STEPS * sd, SPIKE_SDS)
    returns = np.abs(z[2:] - z[:-2]) < np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) / 2
    found[order[1:-1]] = large[1:] & large[:-1] & returns
    return found
