"""The model's distribution on arrays: likelihoods, quantiles, scores and simulation."""
