"""The distribution of subjects' new visits, given their others, on the model's scale.

Each new row is taken alone. One pass through a subject's rows serves them all, unless σ follows
the conditional mean; then the effects are integrated out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize.elementwise import find_root

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.steps import step_errors, step_scores
from bayes_srgca.integrals import forecast_quantiles, forecast_zscores
from bayes_srgca.results.conditioning import Conditioned
from bayes_srgca.results.distribution import Reference, pooled_scores

#: Batches of draws are this many times the usual size, as the filter does little work for a row.
_BATCH_FACTOR = 10
_TOLERANCE = 1e-10  # of a predictive quantile, in z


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

    @property
    def informed(self) -> Bools:
        """Whether each new row is given any visit."""
        design, count = self.design, np.append(0, np.cumsum(self.seen))
        until = count[design.starts[1:]][design.subject] if self.whole else count[1:]
        return (until > count[design.starts[:-1]][design.subject])[~self.seen]

    def predictive(self, z: Floats, quantiles: Floats) -> Floats:
        """Return quantiles of the average of the draws' forecasts; shape (new rows, len(z)).

        They lie among the draws' own `quantiles`. The model must have ``steps``.
        """
        new = np.flatnonzero(~self.seen)
        parts = [(values, self._given_seen(values, new)) for _, values, _, _ in self._parts()]

        def excess(y: Floats, at: Ints, target: Floats) -> Floats:
            scores = [
                _step_z(values.warp(y, new[at])[0], centre[:, at], sd[:, at], tails[:, at])
                for values, (centre, sd, tails) in parts
                if tails is not None
            ]
            return pooled_scores(np.vstack(scores)) - target

        finite = np.where(np.isfinite(quantiles), quantiles, np.nan).reshape(len(quantiles), -1)
        ends = np.fmin.reduce(finite), np.fmax.reduce(finite)
        arguments = np.arange(len(new)).repeat(len(z)), np.tile(z, len(new))
        found = find_root(excess, ends, args=arguments, tolerances={"fatol": _TOLERANCE})
        return np.where(found.success, found.x, np.nan).reshape(len(new), len(z))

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
        given = self._given_seen(values, rows)
        return self.design.observations[rows].scores(
            lambda y: _step_z(values.warp(y, rows)[0], *given)
        )


def _step_z(residual: Floats, centre: Floats, sd: Floats, tails: Floats | None) -> Floats:
    errors = (residual - centre) / sd
    return errors if tails is None else step_scores(np, errors, tails)[0]
