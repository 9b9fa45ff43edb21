"""The model on arrays: parameters, curves, families and a subject's covariance."""
