"""The groups of a trace that need the data."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_srgca._runtime.progress import progress_bar
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.errors import FitWarning, InputError, warn
from bayes_srgca.fits.problem import Problem

#: The limit on draws × rows; a group then takes 1.6 GB.
MAX_VALUES = 200_000_000
_BLOCK = 100  # draws between moves of the progress bar


def row_labels(problem: Problem) -> list[Any]:
    """Return the table's label of each row that is used; those of several levels are joined."""
    index = problem.data.index
    return [", ".join(map(str, each)) for each in index] if index.nlevels > 1 else index.tolist()


def with_groups(
    trace: xr.DataTree, problem: Problem, draws: Draws, rng: np.random.Generator
) -> xr.DataTree:
    """Return a copy of `trace` with the observations, their replicates and their likelihood."""
    design, response = problem.design, problem.spec.response
    if len(draws) * len(design.y) > MAX_VALUES:
        raise InputError(
            f"{len(draws):,} draws by {len(design.y):,} rows would need more than "
            f"{MAX_VALUES * 8 / 1e9:.1f} GB. Use .trace, or sample with fewer draws."
        )
    kind = "posterior" if "posterior" in trace.children else "prior"
    back, rows = np.argsort(problem.rows.positions), {"row": row_labels(problem)}
    replicates, logliks, inaccurate = np.empty((len(draws), len(back))), [], 0
    if design.observations.survey is not None and kind == "posterior":
        warn(
            "The trace gets no log_likelihood: ArviZ's leave-one-out would ignore the survey's "
            "weights, clusters and strata, as its predictive plots do. Use check() and the AIC.",
            FitWarning,
        )
    with progress_bar(len(draws), "Replicating", True) as bar:
        for start in range(0, len(draws), _BLOCK):
            some = draws[start : start + _BLOCK]
            for k in range(len(some)):
                seen = design.observations.like(simulate_response(design, some[k : k + 1], rng))
                recorded = response.inverse(seen.y) if seen.values is None else seen.values
                replicates[start + k] = recorded[back]
            if kind == "posterior" and design.observations.survey is None:
                values, accurate = problem.subject_logliks(some)
                logliks.append(values)
                inaccurate += int((~accurate).sum())
            bar.update(len(some))
    if inaccurate:
        warn(f"{inaccurate:,} log-likelihoods missed the accuracy of their integral.", FitWarning)

    def by_draw(values: Any, labels: dict[str, Any]) -> xr.Dataset:
        coords = {dim: trace[kind][dim].to_numpy() for dim in ("chain", "draw")} | labels
        shaped = values.reshape([len(each) for each in coords.values()])
        return xr.Dataset({response.column: (list(coords), shaped)}, coords)

    observed = problem.data[response.column].to_numpy(float)
    groups = {name: group.to_dataset() for name, group in trace.children.items()}
    groups["observed_data"] = xr.Dataset({response.column: ("row", observed)}, rows)
    groups[f"{kind}_predictive"] = by_draw(replicates, rows)
    if logliks:
        subjects, values = np.array(problem.labels.subjects), np.vstack(logliks)
        units: dict[str, Any] = {"subject": subjects} if len(subjects) else rows
        if design.sharing:  # only a whole cluster can be left out; its first subject names it
            firsts = np.flatnonzero(design.sharing.opens[:-1])
            values, units = np.add.reduceat(values, firsts, axis=1), {"cluster": subjects[firsts]}
        groups["log_likelihood"] = by_draw(values, units)
    return xr.DataTree.from_dict(groups)
