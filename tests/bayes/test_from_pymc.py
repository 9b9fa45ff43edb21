"""A run of the PyMC model comes back as a posterior; any other run is refused."""

import numpy as np
import pytest
import xarray as xr
from bayes_cases import PYTHON, chick_posterior
from growth_cases import chick_model, chicks
from pandas.testing import assert_frame_equal

import bayes_srgca as sg
from bayes_srgca.engines.bayes.compat import for_arviz, pm


def run(change=lambda draws: draws, responses=None):
    """Our own draws, as PyMC would return them: with θ counted from its floor."""
    trace, lower = chick_posterior().trace, chick_model()._problem.design.theta_lower
    draws = trace["posterior"].to_dataset()
    observed = {"y": ("row", chicks()["weight"].to_numpy() if responses is None else responses)}
    groups = {"posterior": change(draws.assign(theta=draws["theta"] - lower))}
    groups |= {"sample_stats": trace["sample_stats"].to_dataset()}
    return for_arviz(xr.DataTree.from_dict(groups | {"observed_data": xr.Dataset(observed)}))


def test_the_same_draws_give_the_same_tables_also_once_saved(tmp_path):
    fit = chick_model().from_pymc(run())
    assert fit.diagnostics == pytest.approx(chick_posterior().diagnostics)
    assert "from a run of to_pymc()" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, sg.load(tmp_path / "fit.nc")):
        assert_frame_equal(each.summary(), chick_posterior().summary())


@pytest.mark.slow
def test_an_added_variable_is_named_and_stops_a_refit():
    extended = run(lambda draws: draws.assign(lamp=draws["theta"].sum("basis")))
    with pytest.warns(sg.FitWarning, match="this model lacks: 'lamp'"):
        fit = chick_model().from_pymc(extended)
    assert "lamp" not in fit.trace["posterior"]
    with pytest.raises(sg.InputError, match="only your own PyMC model has 'lamp'"):
        fit.check_priors()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: {"beta": [1]}, "what pm.sample"),
        (lambda: run(lambda draws: draws.drop_vars("theta")), "lacks 'theta'"),
        (lambda: run(lambda draws: draws.isel(basis=[0, 1])), "theta has the entries"),
        (lambda: run(lambda draws: draws.isel(coefficient=slice(None, None, -1))), "beta has the"),
        (lambda: run(lambda draws: draws.assign(theta=-draws["theta"])), "negative draws"),
        (lambda: run(lambda draws: draws.assign(beta=np.nan * draws["beta"])), "not finite"),
        (lambda: run(responses=chicks()["weight"].to_numpy() + 1), "other responses"),
    ],
)
def test_another_run_is_refused(make, words):
    with pytest.raises(sg.InputError, match=words):
        chick_model().from_pymc(make())


def test_a_term_in_place_of_the_offset_moves_the_mean_of_each_row():
    data = chicks().sample(frac=1, random_state=1)
    graph = sg.GrowthModel("weight ~ Time + (1 | Chick)", data).to_pymc()
    moved = 1e5 * np.arange(len(data))
    draw = pm.draw(pm.do(graph, {"offset": moved})["y"], random_seed=1, mode=PYTHON)
    np.testing.assert_allclose(draw, moved, atol=2e4)
