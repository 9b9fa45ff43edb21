"""Open a saved fit."""

import os

from bayes_srgca.errors import FitWarning, warn
from bayes_srgca.fits.measures import AnyFit, Measures, fit_of
from bayes_srgca.results.state import State


def load(path: str | os.PathLike[str]) -> AnyFit | Measures:
    """Open a file written by ``save``. Nothing in the file is run, and PyMC is not imported.

    What the fit warned of, such as chains that did not converge, is warned of again.
    ``with_data`` gives the fit its rows again.
    """
    from bayes_srgca.fits.storage import reading

    def warned(state: State, whose: str) -> State:
        for message in state.warnings:
            warn(f"When {whose} was made: {message}", FitWarning)
        return state

    with reading(path) as (record, states):
        if record["kind"] != "measures":
            return fit_of(warned(next(states), "this fit"))
        pairs = zip(record["measures"], states, strict=True)
        fits = ((name, warned(state, f"the fit of {name!r}")) for name, state in pairs)
        return Measures(record["measures"], fits, record["failed"])
