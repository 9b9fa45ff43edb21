"""Priors, the PyMC graph and sampling: the only place that imports PyMC, PyTensor or nutpie."""
