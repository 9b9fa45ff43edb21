"""The model's log-density and its variables as tapes, for the samplers."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.columns import Columns
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.definition import (
    Builder,
    add_effects,
    add_parameters,
    adjusted,
    row_values,
)
from bayes_srgca.engines.bayes.observations import log_likelihood
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.engines.bayes.tape import fused, namespace
from bayes_srgca.engines.bayes.tape.program import Program, Tape
from bayes_srgca.engines.bayes.tape.traced import Repeated, Traced
from bayes_srgca.engines.bayes.variables import Variable

_FEW_ROWS = 100  # for which a sparse product saves nothing


class Density:
    """The posterior in the sampler's coordinates.

    Parameters
    ----------
    plan : Plan
    latent : bool
        Whether to record any latent effects among the variables.
    observed : bool
        Without the observations, and without latent effects, it is the prior.

    Attributes
    ----------
    size, latent_size : int
        The number of coordinates, and how many of the last ones are latent effects.
    dims : dict
        The dimensions of each recorded variable.
    """

    def __init__(self, plan: Plan, latent: bool = True, observed: bool = True) -> None:
        self.latent_size = plan.latent_size if observed else 0
        self.size = plan.size + self.latent_size
        design = plan.observed
        # The tape's single steps are fast enough for the normal density, and need no compiling.
        fuse = design.independent and (design.family.warps or design.observations.has_intervals)
        distinct = _distinct_rows(plan.design) if observed else None
        if fuse and distinct and len(distinct[0]) > len(design.y) / 2:
            # Few rows repeat, so sorting them all is cheaper than looking each one up.
            design, distinct = design.take_rows(np.argsort(distinct[1], kind="stable")), None
        posterior = _TapeBuilder(self.size, distinct)
        if observed:
            rows = row_values(posterior, plan, design) | design.observations.weighted_data
            terms = partial(log_likelihood, namespace, design)
            posterior.penalise("y", fused.total(terms, rows) if fuse else terms(rows).sum())
        else:
            add_parameters(posterior, plan)
        self._posterior, self._total = posterior.tape, posterior.log_density().start

        recorder = _TapeBuilder(self.size)
        blocks, roots = add_parameters(recorder, plan)
        if latent and observed:
            add_effects(recorder, plan, adjusted(recorder, plan, blocks)["beta"], roots)
        values = {name: value() for name, value in recorder.recorded.items()}
        self.dims, self._shapes = recorder.dims, {name: each.shape for name, each in values.items()}
        self._flat = namespace.concatenate([each.reshape(-1) for each in values.values()])

    def programs(self) -> tuple[Program, Program]:
        """Return new programs, for one thread: the log-density, and the variables in one vector."""
        flat = self._flat
        return Program(self._posterior, self._total), Program(flat.tape, flat.start, flat.size)

    def variables(self, flat: Floats) -> dict[str, Floats]:
        """Split the second program's results, along the last axis, by name."""
        cuts = np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1]
        return {
            name: part.reshape(*flat.shape[:-1], *shape)
            for (name, shape), part in zip(
                self._shapes.items(), np.split(flat, cuts, -1), strict=True
            )
        }


def _distinct_rows(design: Design) -> tuple[Ints, Ints]:
    """Return one row for each distinct set of predictors, and which of these each row equals.

    They are sorted so that the rows under a B-spline mostly follow each other.
    """
    curves = [c.columns for n, c in design.curves.items() if n != "beta" and len(c.columns)]
    curves += [design.lags] if design.process else []
    mean = Columns.sparse(design.x.__getitem__, len(design.x))
    parts = [a for c in (mean, *curves) for a in (c.places, c.values) if a is not None]
    _, examples, index = np.unique(np.hstack([*parts, design.z]), True, True, axis=0)
    return examples, index.ravel()


class _TapeBuilder(Builder):
    """Records the model. With the `distinct` rows, it evaluates curves at those alone."""

    xp = namespace

    def __init__(self, size: int, distinct: tuple[Ints, Ints] | None = None) -> None:
        self.tape, self._distinct, self._used = Tape(size), distinct, 0
        self.recorded: dict[str, Callable[[], Tensor]] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        self._terms: list[Callable[[], Tensor]] = []

    def sample(self, variable: Variable, *given: Tensor) -> Tensor:
        u = Traced(self.tape, self._used, (variable.size,))
        self._used += variable.size
        value, log_jacobian = variable.from_sampler(namespace, u, *given)
        self._terms.append(
            lambda: variable.log_prior(namespace, value, *given).sum() + log_jacobian
        )
        if not variable.plain:
            self.derive(variable.name, (variable.dim,), lambda: value)
        return value

    def derive(self, name: str, dims: tuple[str, ...], value: Callable[[], Tensor]) -> None:
        self.recorded[name], self.dims[name] = value, dims

    def penalise(self, name: str, log_density: Tensor) -> None:
        self._terms.append(lambda: log_density)

    def at_rows(self, name: str, columns: Columns, coefficients: Tensor) -> Tensor:
        columns = columns if self._distinct is None else columns[self._distinct[0]]
        if columns.mix is None and len(columns) > _FEW_ROWS:
            columns = Columns.sparse(columns.values.__getitem__, len(columns))
        values = columns.local() @ (
            coefficients if columns.mix is None else columns.mix @ coefficients
        )
        return values if self._distinct is None else Repeated(values, self._distinct[1])

    def log_density(self) -> Tensor:
        return sum(term() for term in self._terms)
