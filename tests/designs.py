"""A shortcut for the tests that work on a design's arrays."""

from dataclasses import replace

from bayes_srgca.core.observations import Observations


def with_y(design, y, **changes):
    return replace(design, observations=Observations(y), **changes)
