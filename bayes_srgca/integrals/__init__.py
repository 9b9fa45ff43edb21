"""What only a σ of the conditional mean needs: integrals over the random effects.

Other packages import these names alone. A response is on the scale on which the errors are normal,
and has a row for each draw, so no integral knows the family or reads ``design.y``.
"""

from bayes_srgca.integrals.forecast import forecast_quantiles, forecast_zscores
from bayes_srgca.integrals.gradient import subject_gradient
from bayes_srgca.integrals.population import population_quantiles, population_zscores
from bayes_srgca.integrals.quadrature import warn_if_inaccurate
from bayes_srgca.integrals.subjects import effect_moments, subject_integrals

__all__ = [
    "effect_moments",
    "forecast_quantiles",
    "forecast_zscores",
    "population_quantiles",
    "population_zscores",
    "subject_gradient",
    "subject_integrals",
    "warn_if_inaccurate",
]
