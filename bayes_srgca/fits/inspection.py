"""The checks and plots of a result."""

from bayes_srgca.results.tables import Tables


class Inspection(Tables):
    """Checks and plots, on top of the tables."""
