"""The model's log-density and its variables as tapes, for nutpie."""

import math
from collections.abc import Callable

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes import observations
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.definition import Builder, add_effects, add_parameters, row_values
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.engines.bayes.tape import namespace
from bayes_srgca.engines.bayes.tape.program import Program, Tape
from bayes_srgca.engines.bayes.tape.traced import Repeated, Traced
from bayes_srgca.engines.bayes.variables import Variable


class Density:
    """The posterior in the sampler's coordinates, which are those of the PyMC model, in its order.

    Parameters
    ----------
    plan : Plan
    latent : bool
        Whether to record any latent effects among the variables.
    observed : bool
        Without the observations, and without latent effects, it is the prior.

    Attributes
    ----------
    size : int
    dims : dict
        The dimensions of each recorded variable.
    """

    def __init__(self, plan: Plan, latent: bool = True, observed: bool = True) -> None:
        self.size = plan.size + (plan.latent_size if observed else 0)
        whole = _TapeBuilder(plan, self.size)
        if observed:
            rows = row_values(whole, plan)
            terms = observations.log_likelihood(namespace, plan.observed, plan.design.y, rows)
            whole.penalise("y", terms.sum())
        else:
            add_parameters(whole, plan)
        self._whole, self._total = whole.tape, whole.log_density().start

        part = _TapeBuilder(plan, self.size)
        blocks, root = add_parameters(part, plan)
        if latent and observed:
            add_effects(part, plan, blocks["beta"], root)
        values = {name: value() for name, value in part.recorded.items()}
        self.dims, self._shapes = part.dims, {name: each.shape for name, each in values.items()}
        self._flat = namespace.concatenate([each.reshape(-1) for each in values.values()])

    def programs(self) -> tuple[Program, Program]:
        """Return new programs, for one thread: the log-density, and the variables in one vector."""
        flat = self._flat
        return Program(self._whole, self._total), Program(flat.tape, flat.start, flat.size)

    def variables(self, flat: Floats) -> dict[str, Floats]:
        """Split the second program's results, along the last axis, by name."""
        cuts = np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1]
        return {
            name: part.reshape(*flat.shape[:-1], *shape)
            for (name, shape), part in zip(
                self._shapes.items(), np.split(flat, cuts, -1), strict=True
            )
        }


class _TapeBuilder(Builder):
    xp = namespace

    def __init__(self, plan: Plan, size: int) -> None:
        self.tape, self._plan, self._used = Tape(size), plan, 0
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

    def at_rows(self, name: str, columns: Floats, coefficients: Tensor) -> Tensor:
        examples, index = self._plan.distinct_rows
        return Repeated(columns[examples] @ coefficients, index)

    def log_density(self) -> Tensor:
        return sum(term() for term in self._terms)
