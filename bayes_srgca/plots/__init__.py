"""Figures. Only this package imports Matplotlib, and it is imported on first use."""
