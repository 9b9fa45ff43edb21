"""The paper's iteratively reweighted least squares, and its weighted mixed model."""
