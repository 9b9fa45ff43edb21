import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.integrate import quad
from scipy.stats import kstest, norm
from study_cases import SETTINGS, line, published

import bayes_srgca as sg
from bayes_srgca.study.setting import read_settings


def truth(**changes):
    return {"truth": line()["truth"] | changes}


def test_the_files_are_the_settings_of_the_paper():
    settings = read_settings(SETTINGS)
    assert set(settings) == set(published().index.get_level_values("setting"))
    for name, setting in settings.items():
        design, g, n = name.split("_")
        mu = setting.curves["mean"]
        if design == "independent":
            shapes = [0.25 * (mu - 0.9), 0.02 * (mu**3 + 1.2), 0.5 * norm.cdf(mu, 2, 0.3) + 0.1]
        else:
            shapes = [0.2 * (mu + 1), 0.008 * mu**3 + 0.2, norm.cdf(mu, 4, 0.6) + 0.4]
            assert f"{design}_mean" in setting.sigma
            assert setting.truth.sigma.columns == (f"{design}_mean",)
        assert_allclose(setting.curves["sigma"], shapes[int(g[1]) - 1])
        assert (setting.subjects, mu.max()) == (int(n[1:]), 4 if design == "independent" else 7)


@pytest.mark.slow
def test_columns_follow_their_distributions():
    columns = {
        "t": {"schedule": [0, 1, 5]},
        "arm": {"bernoulli": 0.2, "per": "subject"},
        "u": {"uniform": [1, 3]},
        "v": {"normal": [10, 2], "per": "subject"},
    }
    setting = line(formula="y ~ t + (1 | child)", subjects=3000, visits=3, columns=columns)
    data = sg.study.simulate({"mixed": setting})
    assert data["t"].tolist() == [0, 1, 5] * 3000
    assert data.groupby("child").nunique().max().tolist() == [3, 1, 3, 1, 3]
    assert data["arm"].mean() == pytest.approx(0.2, abs=4 * 0.4 / np.sqrt(3000))
    assert kstest((data["u"] - 1) / 2, "uniform").pvalue > 1e-4
    assert kstest((data["v"][::3] - 10) / 2, "norm").pvalue > 1e-4


def test_random_effects_have_their_covariance_on_the_scale_of_the_model():
    effects = truth(random_sd={"Intercept": 1, "t": 0.5}, correlation=-0.6)
    setting = line(formula="log(y) ~ t + (t | id)", subjects=20_000, **effects)
    y = np.log(sg.study.simulate({"log": setting})["y"].to_numpy()).reshape(-1, 5)
    z = np.vander(np.arange(-2, 3), 2, increasing=True)
    expected = z @ [[1, -0.3], [-0.3, 0.25]] @ z.T + 0.25 * np.eye(5)
    assert_allclose(np.cov(y.T), expected, atol=4 * expected.max() * np.sqrt(2 / len(y)))


@pytest.mark.parametrize("index", ["marginal_mean", "conditional_mean"])
def test_true_quantiles_match_quadrature_and_the_simulated_data(index):
    effects = truth(sigma=f"0.1 * exp({index} / 3)", random_sd={"Intercept": 2})
    (setting,) = read_settings({"steep": line(subjects=40_000, **effects)}).values()
    y = setting.simulate(1, 0)["y"].to_numpy().reshape(-1, 5)
    for prob in (0.05, 0.95):
        curve = setting.curves[f"quantile {prob}"]
        assert_allclose((y < curve).mean(axis=0), prob, atol=4 * np.sqrt(0.0475 / len(y)))

        def below(b, at=curve[2]):
            sigma = 0.1 * np.exp((3 + b * (index == "conditional_mean")) / 3)
            return norm.cdf(at, 3 + b, sigma) * norm.pdf(b, 0, 2)

        assert quad(below, -16, 16, points=[curve[2] - 3])[0] == pytest.approx(prob, abs=1e-8)


def test_data_depend_on_the_seed_and_number_but_not_on_the_fitted_model():
    data = sg.study.simulate({"a": line()}, 3)
    assert_frame_equal(sg.study.simulate({"b": line(sigma="s(t, 'free', df=2)")}, 3), data)
    for other in (sg.study.simulate({"a": line()}, 4), sg.study.simulate({"a": line()}, 3, seed=2)):
        assert not np.isin(other["y"], data["y"]).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subject": 3}, "Did you mean 'subjects'"),
        ({"subjects": 10**9}, "subjects must be a whole number"),
        ({"formula": 3}, "formula must be text"),
        ({"formula": "y ~ age"}, "age"),
        ({"sigma": "s(t, 'rising')"}, "rising"),
        ({"priors": {"theta": -1}}, "prior scale theta"),
        ({"visits": 4}, "list of 4 numbers"),
        ({"columns": {"t": {"uniform": [1, 0]}}}, "in that order"),
        ({"columns": {"t": {"normal": [1, 0]}}}, "SD > 0"),
        ({"columns": {"t": {"bernoulli": 2}}}, "from 0 to 1"),
        ({"columns": {"t": {"grid": [1]}}}, "exactly one of"),
        ({"columns": {"t": [0, 1]}}, "must be a table"),
        ({"columns": {"y": {"uniform": [0, 1]}}}, "meaning of its own"),
        ({"columns": {name: {"uniform": [0, 1]} for name in "tuv"}}, "grid of 1,331 rows"),
        ({"truth": {"mean": "t"}}, "needs the key 'sigma'"),
        (truth(mean="__import__(t)"), "cannot be used"),
        (truth(mean="log(t)"), "not finite"),
        (truth(sigma="t"), "must stay above zero"),
        (truth(sigma="mean", random_sd={"Intercept": 1}), "cannot use 'mean'"),
        (truth(random_sd={"intercept": 1}), "Did you mean 'Intercept'"),
        (truth(random_sd={"t": float("nan")}), "finite number"),
        (truth(correlation=1), "truth.correlation"),
    ],
)
def test_a_bad_setting_is_named_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(sg.InputError, match=f"setting 'mine'.*{message}"):
        sg.study.run({"mine": line(**changes)}, tmp_path / "study.sqlite")
    assert not list(tmp_path.iterdir())


def test_files_that_cannot_be_settings(tmp_path):
    with pytest.raises(sg.InputError, match="There is no setting"):
        sg.study.simulate(tmp_path)
    with pytest.raises(sg.InputError, match=r"missing\.toml.*no such file"):
        sg.study.simulate(tmp_path / "missing.toml")
    with pytest.raises(sg.InputError, match="Two settings are called"):
        sg.study.simulate([SETTINGS / "marginal_g1_n100.toml"] * 2)
    with pytest.raises(sg.InputError, match="takes one setting"):
        sg.study.simulate({"a": line(), "b": line()})
