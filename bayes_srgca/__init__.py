"""Growth curves and reference charts with shape-restricted means and variances."""
