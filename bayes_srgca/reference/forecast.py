"""The distribution of subjects' new visits, given their others, on the model's scale.

Each new row is taken alone. One pass through a subject's rows serves them all, unless σ follows
the conditional mean; then the effects are integrated out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.steps import step_errors, step_scores
from bayes_srgca.integrals import forecast_quantiles, forecast_zscores
from bayes_srgca.reference.conditioning import Conditioned
from bayes_srgca.reference.distribution import Reference

#: Batches of draws are this many times the usual size, as the filter does little work for a row.
_BATCH_FACTOR = 10


@dataclass(frozen=True, eq=False)
class Forecast:
    """The `Reference` of the rows that are not `seen`, given those of their subject that are.

    A new row is given the seen rows before it, and if `whole` also those after it.
    """

    design: Design
    draws: Draws
    seen: Bools
    whole: bool = False

    def quantiles(self, z: Floats) -> Floats:
        """Return the quantiles at the normal scores `z`; shape (draws, new rows, len(z))."""
        out = np.full((len(self.draws), len(self.seen), len(z)), np.nan)
        for which, values, rows, given in self._parts():
            if given is None:
                centre, sd, tails = self._given_seen(values, rows)
                errors = z[:, None, None] if tails is None else step_errors(z[:, None, None], tails)
                residual = centre + errors * sd
            else:
                new, past = self.design.take_rows(rows), self._warped(values, given)
                if not len(given):
                    out[np.ix_(which, rows)] = Reference(new, values.draws).quantiles(z)
                    continue
                found = forecast_quantiles(self.design.take_rows(given), new, values.draws, past, z)
                residual = np.moveaxis(found, 2, 0) - values.median[:, rows]
            out[np.ix_(which, rows)] = np.moveaxis(values.unwarp(residual, rows), 0, 2)
        return out[:, ~self.seen]

    def zscores(self) -> Floats:
        """Return the normal score of each new row's y; shape (draws, new rows)."""
        design, out = self.design, np.full((len(self.draws), len(self.seen)), np.nan)
        for which, values, rows, given in self._parts():
            if given is None:
                found = self._scores(values, rows)
            elif len(given):
                responses = self._warped(values, given), self._warped(values, rows)
                history, new = design.take_rows(given), design.take_rows(rows)
                found = forecast_zscores(history, new, values.draws, *responses)
            else:
                found = Reference(design.take_rows(rows), values.draws).zscores(design.y[rows])
            out[np.ix_(which, rows)] = found
        return out[:, ~self.seen]

    def _parts(self) -> Iterator[tuple[Ints, RowValues, Ints, Ints | None]]:
        """Yield a batch's places among the draws, its values, some new rows, and their history.

        The history is None where the filter serves all rows. Under σ of the conditional mean, the
        new rows that share a history come together.
        """
        new = np.flatnonzero(~self.seen)
        for which, part in self.draws.batches(len(self.seen) // _BATCH_FACTOR):
            values = RowValues(self.design, part)
            if self.design.index != "conditional":
                yield which, values, new, None
                continue
            for start, stop in pairwise(self.design.starts):
                rows, seen = np.arange(start, stop), self.seen[start:stop]
                counts = np.full(len(rows), seen.sum()) if self.whole else np.cumsum(seen)
                for count in np.unique(counts[~seen]):
                    yield which, values, rows[~seen & (counts == count)], rows[seen][:count]

    def _warped(self, values: RowValues, rows: Ints) -> Floats:
        return values.median[:, rows] + values.warp(self.design.y[rows], rows)[0]

    def _given_seen(self, values: RowValues, rows: Ints) -> tuple[Floats, Floats, Floats | None]:
        centre, sd, tails = Conditioned(values, self.seen, self.whole).visits()
        return centre[:, rows], sd[:, rows], None if tails is None else tails[:, rows]

    def _scores(self, values: RowValues, rows: Ints) -> Floats:
        centre, sd, tails = self._given_seen(values, rows)

        def score(y: Floats) -> Floats:
            errors = (values.warp(y, rows)[0] - centre) / sd
            return errors if tails is None else step_scores(np, errors, tails)[0]

        return self.design.observations[rows].scores(score)
