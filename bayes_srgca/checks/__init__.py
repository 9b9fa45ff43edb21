"""Checks of a fit against its data, its priors and another fit. They return tables."""
