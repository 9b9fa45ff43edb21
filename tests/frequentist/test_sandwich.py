import numpy as np
import pytest
from frequentist_cases import dense_covariance, growth_design
from numpy.testing import assert_allclose

from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.engines.irls.sandwich import sandwich_covariance


def test_independent_rows_give_the_sum_of_squared_leave_one_out_changes():
    design = growth_design(0, effects=0, subjects=5)
    fit = fit_constant(design)
    changes = [
        np.linalg.lstsq(np.delete(design.x, row, 0), np.delete(design.y, row))[0] - fit.beta
        for row in range(len(design.y))
    ]
    assert_allclose(sandwich_covariance(design, fit), np.transpose(changes) @ changes)


@pytest.mark.parametrize("effects", [1, 2, 3])
def test_subjects_give_the_dense_formula(effects):
    design = growth_design(0, effects)
    fit = fit_constant(design)
    weighted = np.linalg.solve(dense_covariance(design, fit.random_cov, fit.theta[0]), design.x)
    bread = np.linalg.solve(design.x.T @ weighted, weighted.T)
    residuals = design.y - design.x @ fit.beta
    meat = np.outer(residuals, residuals) * (design.subject[:, None] == design.subject)
    assert_allclose(sandwich_covariance(design, fit), bread @ meat @ bread.T)
