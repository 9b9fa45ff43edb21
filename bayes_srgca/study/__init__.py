"""Simulation studies: how each method fares on data sets drawn from a known truth."""

from bayes_srgca.study.figures import plot_sigma
from bayes_srgca.study.runner import run, simulate
from bayes_srgca.study.summary import summarize

__all__ = ["plot_sigma", "run", "simulate", "summarize"]
