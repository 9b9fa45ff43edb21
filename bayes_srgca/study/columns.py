"""The predictors of a simulated data set."""

from dataclasses import dataclass

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError, check_choice, listing
from bayes_srgca.study import entries

_KINDS = ("bernoulli", "uniform", "normal", "schedule")
_GRID_POINTS = 11


@dataclass(frozen=True)
class Column:
    """How one predictor is drawn, and the values of it at which curves are judged."""

    kind: str
    values: tuple[float, ...]
    per_subject: bool
    grid: tuple[float, ...]

    def draw(self, subjects: int, visits: int, rng: np.random.Generator) -> Floats:
        """Return a value for each row, one subject after another."""
        size = (subjects, 1 if self.per_subject else visits)
        if self.kind == "bernoulli":
            drawn = 1.0 * (rng.random(size) < self.values[0])
        elif self.kind == "schedule":
            drawn = np.array(self.values)
        else:
            drawn = getattr(rng, self.kind)(*self.values, size)
        return np.broadcast_to(drawn, (subjects, visits)).ravel()


def read_column(name: str, entry: object, visits: int) -> Column:
    """Read an entry such as ``{ uniform = [0, 5], per = "subject" }``."""
    name = f"columns.{name}"
    given = entries.table(name, entry, (*_KINDS, "per", "grid"))
    kinds = [kind for kind in _KINDS if kind in given]
    if len(kinds) != 1:
        raise InputError(f"{name} needs exactly one of the keys {listing(_KINDS)}.")
    kind, per = kinds[0], given.get("per", "visit")
    check_choice(f"{name}.per", per, ("visit",) if kind == "schedule" else ("visit", "subject"))
    values: tuple[float, ...]
    if kind == "bernoulli":
        values, grid = (entries.number(f"{name}.{kind}", given[kind], 0, 1),), np.arange(2.0)
    elif kind == "schedule":
        values = entries.number_list(
            f"{name}.{kind}, with a time for each visit,", given[kind], visits
        )
        grid = np.unique(values)
    else:
        first, second = values = entries.number_list(f"{name}.{kind}", given[kind], 2)
        low, high = values if kind == "uniform" else (first - 2 * second, first + 2 * second)
        if low >= high:
            form = "[low, high], in that order" if kind == "uniform" else "[mean, SD], with SD > 0"
            raise InputError(f"{name}.{kind} must be {form}, not {list(values)}.")
        grid = np.linspace(low, high, _GRID_POINTS)
    points = entries.number_list(f"{name}.grid", given.get("grid", grid.tolist()))
    return Column(kind, values, per == "subject", points)
