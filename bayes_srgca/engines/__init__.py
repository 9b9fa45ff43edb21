"""A design in, draws out: IRLS, maximum likelihood, their bootstrap, and the posterior."""
