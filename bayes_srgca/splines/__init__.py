"""M-, I- and C-spline bases, as in R's splines2 with ``intercept = TRUE``."""

from bayes_srgca.splines.bases import cspline, ispline, mspline

__all__ = ["cspline", "ispline", "mspline"]
