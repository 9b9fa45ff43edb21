"""Figures. Only this package's modules import Matplotlib, and they are imported on first use."""

from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.results.probs import Probs, read_probs

YSCALES = ("auto", "log", "linear")


class Look(NamedTuple):
    """The options that the plots share. A fit's ``plot_quantiles`` describes them."""

    level: float = 0.95
    xlabel: str | None = None
    ylabel: str | None = None
    probs: Probs = "who"
    yscale: str = "auto"
    data: bool = True
    bands: str = "auto"

    @property
    def shares(self) -> Floats:
        """The probabilities of the curves, in rising order."""
        return np.unique(read_probs(self.probs))
