"""Knots of curves with df='auto', where ages are tied or come in rounds of visits."""

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg
from bayes_srgca.splines.placement import blended_knots, learnt_knots, rounds


@pytest.mark.parametrize("jitter", [0, 0.02, 0.15])
def test_visits_near_one_time_are_one_round(jitter):
    times = np.tile(np.arange(9.0), 30) + np.random.default_rng(0).uniform(-jitter, jitter, 270)
    centres, sizes = rounds(times)
    np.testing.assert_allclose(centres, np.arange(9), atol=jitter / 2 + 1e-12)
    assert (sizes == 30).all()
    knots = learnt_knots(times, 20, 3, (times.min(), times.max()))
    np.testing.assert_allclose(knots, [2, 3, 4, 5, 6], atol=jitter / 2 + 1e-12)


def test_ages_without_heaps_keep_their_knots():
    for rng in np.random.default_rng(0).spawn(20):
        ages = rng.gamma(2, 3, 400)
        ends = ages.min(), ages.max()
        assert learnt_knots(ages, 20, 3, ends) == blended_knots(ages, 20, ends)


@pytest.mark.slow
def test_a_band_does_not_swell_between_whole_weeks():
    rng = np.random.default_rng(0)
    week = np.clip(np.round(41.5 - rng.gamma(1.5, 1.6, 6000)), 26, None)
    grams = 4200 / (1 + np.exp((34 - week) / 4)) * np.exp(rng.normal(0, 0.12, len(week)))
    fit = sg.auto_model(pd.DataFrame({"week": week, "grams": grams}), "grams", "week")
    table = fit.approximate(seed=1).quantiles({"week": np.arange(27, 41.1, 0.5)}, [0.03, 0.5, 0.97])
    width = (table["upper"] - table["lower"]).to_numpy().reshape(-1, 3)
    assert (width[1::2] < 1.3 * np.maximum(width[:-1:2], width[2::2])).all()
