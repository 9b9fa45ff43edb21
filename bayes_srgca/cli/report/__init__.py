"""The HTML report of ``srgca fit``, and what it is made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_srgca.cli.report.markup import Html
from bayes_srgca.fits.estimate import Bootstrap, Estimate
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.modelfile import ModelFile


@dataclass(eq=False)
class Run:
    """What a model file gave.

    `rows` says how many rows of `source` were used, and `include_data` whether the saved fits hold
    them. A quick run has no `estimate` or `bootstrap`. `made` has the table, figure or fit in each
    file beside the report, and `groups` the section that compares groups of subjects.
    """

    file: ModelFile
    source: Path | str
    rows: str
    posterior: Posterior
    checks: pd.DataFrame
    include_data: bool = False
    estimate: Estimate | None = None
    bootstrap: Bootstrap | None = None
    made: dict[str, Any] = field(default_factory=dict)
    groups: Sequence[Html] = ()
