"""The weighted mixed model, IRLS, maximum likelihood and the parametric bootstrap."""
