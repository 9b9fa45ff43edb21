"""Families: monotone warps of the response that fix the median and have a slope of one there."""

from bayes_srgca.core.families.family import Family
from bayes_srgca.core.families.flexible import Flexible
from bayes_srgca.core.families.lms import Lms

NORMAL = Family()
FAMILIES = {each.name: each for each in (NORMAL, Lms(), Flexible())}

__all__ = ["FAMILIES", "NORMAL", "Family"]
