"""The PyMC model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.density import Rows, independent
from bayes_srgca.core.simulate import row_simulator
from bayes_srgca.engines.bayes import observations, symbolic
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.definition import Builder, row_values
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.engines.bayes.stock import add_variable
from bayes_srgca.engines.bayes.variables import Variable


def has_normal_rows(design: Design) -> bool:
    """Whether the rows are independent normals, given any random effects."""
    observed = design.observations
    return not (design.warped or design.process or observed.has_intervals or observed.survey)


def build_model(plan: Plan, labels: Labels, positions: Ints, row_labels: Any) -> pm.Model:
    """Return the model, with ``beta``, ``theta``, ``random_sd``, ``random_cov`` and observed ``y``.

    Parameters are in the data's units. The dimension ``row`` runs over a table that has the
    `row_labels`, and in which the design's rows stand at `positions`.
    """
    with pm.Model(coords=plan.coords(labels) | {"row": row_labels}, model=None) as model:
        builder = _PymcBuilder(positions)
        builder.observe(plan.observed, row_values(builder, plan, plan.observed))
    return model


class _PymcBuilder(Builder):
    xp = symbolic

    def __init__(self, positions: Ints) -> None:
        self._positions = positions

    def sample(self, variable: Variable, *given: Tensor) -> Tensor:
        return add_variable(variable, *given)

    def derive(self, name: str, dims: tuple[str, ...], value: Callable[[], Tensor]) -> None:
        pm.Deterministic(name, value(), dims=dims)

    def penalise(self, name: str, log_density: Tensor) -> None:
        pm.Potential(name, log_density)

    def at_rows(self, name: str, columns: Columns, coefficients: Tensor) -> Tensor:
        if name != "beta":
            return pt.dot(columns.dense(), coefficients)
        x = pm.Data("x", self._as_table(columns.dense()), dims=("row", "coefficient"))
        offset = pm.Data("offset", np.zeros(len(self._positions)), dims="row")
        return (pt.dot(x, coefficients) + offset)[self._positions]

    def observe(self, design: Design, rows: Rows) -> None:
        """Add ``y``."""
        y = pm.Data("response", self._as_table(design.y), dims="row")
        if design.n_effects:
            pm.Data("subject_of_row", self._as_table(design.subject), dims="row")
        values = {name: self._as_table(each) for name, each in rows.items()}
        by_row, data = independent(rows), design.observations.weighted_data
        if by_row and len(data) == 1 and "total_sd" not in rows:
            mean = values["median"] + values.get("offset", 0.0)
            pm.Normal("y", mean, values["sigma"], observed=y, dims="row")
            return
        given = (design, list(values), self._positions)
        pm.CustomDist(
            "y",
            *values.values(),
            logp=partial(_log_likelihood, *given),
            random=partial(_draws, partial(_draw_response, *given), by_row),
            signature=None if by_row else ",".join(["(n)"] * len(values)) + "->(n)",
            class_name=design.family.name.capitalize() + ("" if by_row else "BySubject"),
            observed=y,
            dims="row",
        )

    def _as_table(self, values: Tensor) -> Tensor:
        return values[np.argsort(self._positions)]


def _log_likelihood(
    design: Design, names: list[str], positions: Ints, y: Tensor, *values: Tensor
) -> Tensor:
    rows, data = dict(zip(names, values, strict=True)), design.observations.weighted_data
    if independent(rows):
        order = np.argsort(positions)
        data, recorded = {name: each[order] for name, each in data.items()}, design.y[order]
    else:
        rows, y, recorded = {n: each[positions] for n, each in rows.items()}, y[positions], design.y
    # The ends of an interval move with its value.
    data |= {
        n: y + (data[n] - recorded) if "exact" in data else y for n in ("y", "y_upper") if n in data
    }
    terms = observations.log_likelihood(symbolic, design, rows | data)
    return terms if independent(rows) else terms.sum()


def _draw_response(
    design: Design, names: list[str], positions: Ints, rng: np.random.Generator, *values: Floats
) -> Floats:
    rows = {name: each[None, positions] for name, each in zip(names, values, strict=True)}
    y = row_simulator(design.without_groups(), rows)(rng)
    return design.observations.like(y).y[np.argsort(positions)]


def _draws(
    draw_one: Callable[..., Floats], by_entry: bool, *given: Any, rng: Any, size: Any
) -> Floats:
    """Call `draw_one`, which draws a single vector, for each of those that PyMC asks for."""
    asked = () if size is None else tuple(size)[: -1 if by_entry else None]
    batch = np.broadcast_shapes(asked, *(each.shape[:-1] for each in given))
    given = tuple(np.broadcast_to(each, (*batch, each.shape[-1])) for each in given)
    found = [draw_one(rng, *(each[at] for each in given)) for at in np.ndindex(batch)]
    return np.reshape(found, (*batch, -1))
