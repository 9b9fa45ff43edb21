"""The HTML report of ``srgca fit``."""

from bayes_srgca.cli.report.page import Run, render

__all__ = ["Run", "render"]
