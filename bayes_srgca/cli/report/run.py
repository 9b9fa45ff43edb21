"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayes_srgca.cli.report.markup import Html
from bayes_srgca.fits.bootstrap import Bootstrap
from bayes_srgca.fits.estimate import Estimate
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.modelfile import ModelFile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Run:
    """What a model file gave.

    `rows` says how many rows of `source` were used, and `files` names what is written beside the
    report. A quick run has no `estimate`, `bootstrap` or `comparison`. `covariates` holds the
    chart along each numeric one, and `sites` the plot of their effects. `include_data` says
    whether the saved fits hold the rows. `groups` is the section that compares groups of subjects.
    """

    file: ModelFile
    source: Path | str
    rows: str
    posterior: Posterior
    estimate: Estimate | None
    bootstrap: Bootstrap | None
    comparison: pd.DataFrame | None
    checks: pd.DataFrame
    chart: "Figure"
    files: Sequence[str] = ()
    covariates: Mapping[str, "Figure"] = field(default_factory=dict)
    sites: "Figure | None" = None
    include_data: bool = False
    groups: Sequence[Html] = ()
