"""Growth curves and reference charts with shape-restricted means and variances.

The names exported here, with their documented methods, are the public API.
"""

import sys as _sys
from importlib.metadata import version as _version
from pathlib import Path as _Path

try:
    from bayes_srgca import datasets, splines, study
    from bayes_srgca.auto import auto_model
    from bayes_srgca.auto.measures import Models, auto_models
    from bayes_srgca.checks.comparison import compare
    from bayes_srgca.engines.bayes.priors import Priors
    from bayes_srgca.errors import DataWarning, FitWarning, InputError
    from bayes_srgca.files import gestational_days, read_table
    from bayes_srgca.fits.estimate import Bootstrap, Estimate
    from bayes_srgca.fits.loading import load
    from bayes_srgca.fits.measures import Measures
    from bayes_srgca.fits.plotting import plot_comparison
    from bayes_srgca.fits.posterior import Posterior
    from bayes_srgca.lms.reading import read_lms
    from bayes_srgca.lms.table import LmsTable
    from bayes_srgca.model import GrowthModel
    from bayes_srgca.modelfile import read_model
    from bayes_srgca.selection import Selection, compare_models, select
except KeyboardInterrupt:
    # The command imports the package before its own handling of Ctrl-C begins.
    if _sys.argv and _Path(_sys.argv[0]).stem in ("srgca", "-m"):
        raise SystemExit(130) from None
    raise

__version__ = _version("bayes_srgca")

__all__ = [
    "Bootstrap",
    "DataWarning",
    "Estimate",
    "FitWarning",
    "GrowthModel",
    "InputError",
    "LmsTable",
    "Measures",
    "Models",
    "Posterior",
    "Priors",
    "Selection",
    "auto_model",
    "auto_models",
    "compare",
    "compare_models",
    "datasets",
    "gestational_days",
    "load",
    "plot_comparison",
    "read_lms",
    "read_model",
    "read_table",
    "select",
    "splines",
    "study",
]
