import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from bayes_srgca.results.bands import Bands

DRAWS = np.random.default_rng(0).normal(size=(101, 3))
POSTERIOR = Bands(0.9, False)
CONSERVATIVE = Bands(0.95, True, interval="conservative")


def test_finite_draws_give_numpys_figures():
    expected = [DRAWS.mean(0), DRAWS.std(0, ddof=1), *np.quantile(DRAWS, [0.05, 0.95], axis=0)]
    assert_allclose(POSTERIOR(DRAWS).T, expected)
    assert_allclose(POSTERIOR(DRAWS[:, 0]), np.array(expected)[:, 0])


def test_infinite_draws_keep_their_place_in_the_order():
    values = np.where(np.abs(DRAWS) > [2.0, 0.9, 9.0], np.inf * DRAWS, DRAWS)
    found, finite = POSTERIOR(values, "lower median"), POSTERIOR(DRAWS, "lower median")
    assert_array_equal(found[:, 0], np.median(DRAWS, axis=0))
    assert_array_equal(np.isnan(found[:, 1]), [True, True, False])
    assert_allclose(found[:, 2:], [finite[0, 2:], [-np.inf, np.inf], finite[2, 2:]])


@pytest.mark.parametrize(("centre", "peer"), [("mean", np.nanmean), ("upper median", np.nanmedian)])
def test_a_few_empty_draws_are_left_out_and_many_empty_the_result(centre, peer):
    values = np.where(np.arange(101)[:, None] < [4, 30, 101], np.nan, DRAWS)
    found, few = POSTERIOR(values, centre), values[:, 0]
    assert_allclose(found[0], [peer(few), np.nan, *np.nanquantile(few, [0.05, 0.95])])
    assert np.isnan(found[1:]).all()


def test_the_conservative_band_adds_the_bias_to_both_sides():
    refits = DRAWS[:, 0] + 0.5
    half = norm.ppf(0.975) * refits.std(ddof=1) + refits.mean()
    assert_allclose(CONSERVATIVE(np.r_[0, refits])[2:], [-half, half])
    with_infinity = np.r_[0, refits, np.inf]
    assert_array_equal(CONSERVATIVE(with_infinity), Bands(0.95, True)(with_infinity))


def test_the_conservative_band_covers_a_biased_sd_where_percentiles_do_not():
    rng, count = np.random.default_rng(1), 2000
    # The ML estimate of a unit SD from 30 rows and 6 coefficients, and its refits
    ratios = np.sqrt(rng.chisquare(24, (201, count)) / 30)
    values = np.r_[ratios[:1], ratios[0] * ratios[1:]]
    coverage = [
        np.mean((band[:, 2] < 1) & (band[:, 3] > 1))
        for band in (Bands(0.95, True)(values), CONSERVATIVE(values))
    ]
    assert coverage[0] < 0.75 and coverage[1] > 0.95 - 4 * np.sqrt(0.05 * 0.95 / count)
    assert (CONSERVATIVE(values)[:, 2] >= 0).all()
