"""The HTML report of ``srgca fit``."""

from bayes_srgca.cli.report.page import render
from bayes_srgca.cli.report.run import Run

__all__ = ["Run", "render"]
