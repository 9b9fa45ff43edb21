"""CDC's extended BMI-for-age reference of 2022.

Up to the 95th centile, P95, it is the LMS reference of 2000. Above, the last 5% are half-normal:
the centile is 90 + 10·Φ((BMI − P95)/σ). See Wei et al. (2020), Annals of Human Biology 47, 514-521.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from bayes_srgca._types import Floats
from bayes_srgca.lms.boxcox import BoxCox
from bayes_srgca.lms.curve import LmsCurve, Piece
from bayes_srgca.lms.published import Z_95
from bayes_srgca.lms.table import LmsTable

# CDC's regression of σ on age in years, from the constant up, for boys (1) and girls (2).
_SIGMA_COEFFICIENTS = {1: (0.3728, 0.5196, -0.0091), 2: (0.8334, 0.3712, -0.0011)}
# The share above a BMI is this times a normal tail, which is a half at P95.
_TAIL_WEIGHT = 0.1


@dataclass(frozen=True)
class ExtendedBmi(BoxCox):
    """The distribution. Its fourth parameter is σ/M, which like S has no unit."""

    def zscores(self, y: Floats, values: Floats) -> Floats:
        """Return the z-score of each row's `y`; NaN unless it is positive."""
        z = super().zscores(y, values)
        high = np.flatnonzero(z > Z_95)
        start, sigma = self._tail_parameters(values[:, high])
        # In logarithms, as the centile rounds to 100 from z = 8.2 on.
        log_share = np.log(_TAIL_WEIGHT) + special.log_ndtr((start - y[high]) / sigma)
        z[high] = -special.ndtri_exp(log_share)
        return z

    def quantiles(self, z: float, values: Floats) -> Floats:
        """Return each row's measurement at the z-score `z`."""
        if z <= Z_95:
            return super().quantiles(z, values)
        start, sigma = self._tail_parameters(values)
        return start - sigma * special.ndtri(special.ndtr(-z) / _TAIL_WEIGHT)

    def _tail_parameters(self, values: Floats) -> tuple[Floats, Floats]:
        return super().quantiles(Z_95, values), values[3] * values[1]


def with_extension(table: LmsTable) -> LmsTable:
    """Extend CDC's BMI table of 2000, given in its own months and codes.

    σ goes straight from month to month like L, M and S, which is within 0.003% of the formula.
    """
    curves = dict(table.curves)
    for sex, coefficients in _SIGMA_COEFFICIENTS.items():
        months, values = table.curves[sex].times, table.curves[sex].values
        sigma = polyval(months / 12, coefficients)
        curves[sex] = LmsCurve.join([Piece(months, np.vstack([values, sigma / values[1]]))])
    name = f"{table.name} with the extension of 2022"
    return replace(table, name=name, curves=curves, distribution=ExtendedBmi())
