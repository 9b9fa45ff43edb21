"""Too few rows for the curves that a model estimates from them, in all or at one end."""

import numpy as np
import pandas as pd

from bayes_srgca.design.specification import Specification

#: With fewer rows, a table may well have none beyond its 3rd or 97th centile.
_MIN_ROWS = 50
#: An end is sparse if nearly half the range of time holds only a handful of rows, too few for a
#: median and a spread.
_END_SHARE, _END_ROWS = 0.45, 5


def thin_data(spec: Specification, data: pd.DataFrame) -> list[str]:
    """Return a message if estimated smoothness or a family has too little to go by."""
    penalised = any(spec.terms[name].penalties for name in ("beta", "theta", *spec.shapes))
    if len(data) < _MIN_ROWS and (penalised or spec.shapes):
        return [
            f"{len(data)} rows are too few to estimate the shape of a chart: its outer centiles "
            "rest on the model, not on the data, and can be off by an SD or more. Look at the "
            "bands of sample(), or state a shape and a low df."
        ]
    if not penalised or spec.time is None:
        return []
    times = np.sort(data[spec.time].to_numpy())
    for side, ordered in (("below", times), ("above", times[::-1])):
        inward = np.abs(ordered - ordered[0])
        count = int((inward < _END_SHARE * inward[-1]).sum())
        if count <= _END_ROWS:
            return [
                f"The data are sparse at one end: only {count} of {len(times):,} rows "
                f"{'has' if count == 1 else 'have'} {spec.time} {side} {ordered[count]:g}, and the "
                f"chart runs on to {ordered[0]:g}. Its centiles there are guesses. Look at their "
                "bands, or leave that stretch out."
            ]
    return []
