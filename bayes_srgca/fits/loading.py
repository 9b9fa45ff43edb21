"""Open a saved fit."""

import os

from bayes_srgca.errors import FitWarning, warn
from bayes_srgca.fits.bootstrap import Bootstrap
from bayes_srgca.fits.estimate import Estimate
from bayes_srgca.fits.posterior import Posterior


def load(path: str | os.PathLike[str]) -> Posterior | Estimate | Bootstrap:
    """Open a file written by ``save``. Nothing in the file is run, and PyMC is not imported.

    What the fit warned of, such as chains that did not converge, is warned of again.
    ``with_data`` gives the fit its rows again.
    """
    from bayes_srgca.fits.storage import read_state

    state = read_state(path)
    for message in state.warnings:
        warn(f"When this fit was made: {message}", FitWarning)
    if state.kind in ("posterior", "prior"):
        return Posterior(state)
    return Estimate(state) if state.kind == "estimate" else Bootstrap(state)
