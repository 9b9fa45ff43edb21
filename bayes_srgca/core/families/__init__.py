"""Families: monotone warps of the response that fix the median and have a slope of one there."""

from bayes_srgca.core.families.contaminated import Contaminated, PositiveContaminated
from bayes_srgca.core.families.family import Family
from bayes_srgca.core.families.flexible import Flexible
from bayes_srgca.core.families.lms import Lms
from bayes_srgca.errors import InputError

NORMAL = Family()
FAMILIES = {each.name: each for each in (NORMAL, Lms(), Flexible())}
#: The families that can be a main part, each with its mixture.
MIXTURES = {"normal": Contaminated(), "lms": PositiveContaminated()}
#: The curves that take a user's formula, by every family's name for them.
CURVES = {name: shape for each in FAMILIES.values() for name, shape in each.shapes.items()}


def family_of(name: str, contaminated: bool = False) -> Family:
    """Return a family, or the mixture around it."""
    if contaminated and name not in MIXTURES:
        raise InputError(
            f"contaminated=True needs a main part with light tails, and those of family={name!r} "
            "would take in the ill. Leave family= out."
        )
    return MIXTURES[name] if contaminated else FAMILIES[name]


__all__ = ["CURVES", "FAMILIES", "MIXTURES", "NORMAL", "Contaminated", "Family", "family_of"]
