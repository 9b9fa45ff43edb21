"""Choose among models: by AIC or BIC, or by leaving out one subject at a time."""

from bayes_srgca.selection.loo import compare_models
from bayes_srgca.selection.search import Selection, select

__all__ = ["Selection", "compare_models", "select"]
