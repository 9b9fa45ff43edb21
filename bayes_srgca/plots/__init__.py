"""Figures. Only this package imports Matplotlib, and it is imported on first use."""

#: The choices of `yscale`. They stand here so that they can be checked without Matplotlib.
YSCALES = ("auto", "log", "linear")
