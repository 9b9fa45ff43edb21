"""The earlier place of these names."""

from bayes_srgca.checks.comparison import compare
from bayes_srgca.fits.plotting import plot_comparison

__all__ = ["compare", "plot_comparison"]
