"""Nested and crossed grouping factors, against lme4 and against dense algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.stages import process_design
from bayes_srgca.engines.ml.start import flat_start, with_process
from bayes_srgca.model import problem_of

pytestmark = pytest.mark.filterwarnings("ignore:1 of .* rows looks wild")  # one weight of dietox

DATA = Path(__file__).parents[1] / "data"
PIGS = pd.read_csv(DATA / "dietox.csv").assign(Week=lambda rows: rows["Time"])
TABLES = {name: pd.read_csv(DATA / f"{name}.csv") for name in ("penicillin", "pastes")}
TABLES["dietox"] = PIGS
LITTERS = "Weight ~ Time + Cu + (Time | Pig) + (1 | Litter)"

# lmer(formula, REML = FALSE, control = lmerControl("bobyqa")), lme4 2.0-6: the log-likelihood, its
# degrees of freedom, and some of VarCorr.
LME4 = [
    (
        "penicillin",
        "diameter ~ 1 + (1 | sample) + (1 | plate)",
        (-166.0941743, 4),
        {"sd(Intercept|plate)": 0.845572, "sd(Intercept|sample)": 1.770646},
    ),
    (
        "pastes",
        "strength ~ 1 + (1 | batch/cask)",
        (-123.9972329, 4),
        {"sd(Intercept|batch:cask)": 2.904078, "sd(Intercept|batch)": 1.095060},
    ),
    (
        "dietox",
        LITTERS,
        (-2213.991354, 9),
        {"sd(Time|Pig)": 0.640103, "sd(Intercept|Litter)": 1.493600, "Cu[Cu175]": 1.715243},
    ),
    (
        "dietox",
        "Weight ~ Time + (Time | Litter/Pig)",
        (-2213.380421, 9),
        {"sd(Time|Litter)": 0.305713, "cor(Intercept,Time|Litter)": 0.452160},
    ),
    (
        "dietox",
        "Weight ~ Time + (Time || Pig)",
        (-2216.065534, 5),
        {"sd(Intercept|Pig)": 4.420721, "sd(Time|Pig)": 0.645839},
    ),
    (
        "dietox",
        "Weight ~ Time + (1 | Week) + (Time | Pig) + (1 | Litter)",
        (-2103.570049, 8),
        {"sd(Intercept|Week)": 1.289752, "sd(Intercept|Litter)": 1.510821},
    ),
]


@pytest.mark.parametrize(("table", "formula", "loglik", "values"), LME4)
def test_the_fit_is_lme4s(table, formula, loglik, values):
    fit = sg.GrowthModel(formula, TABLES[table].sample(frac=1, random_state=0)).fit()
    assert fit.converged
    assert (fit.loglik, fit.n_parameters) == pytest.approx(loglik, abs=1e-3)
    assert fit.summary()["estimate"][list(values)].to_dict() == pytest.approx(values, rel=5e-3)


@pytest.fixture(scope="module")
def crossed():
    return sg.GrowthModel(LME4[-1][1], PIGS).fit()


def test_the_predicted_effects_are_lme4s(crossed):
    pigs = crossed.random_effects().query("Pig == 4601")["estimate"]
    assert pigs.tolist() == pytest.approx([-1.038751, -0.096916], abs=2e-3)
    for column, expected in {"Litter": [0.491372, 0.774266], "Week": [2.892509, 0.258712]}.items():
        table = crossed.random_effects(group=column)
        assert table[column][:2].tolist() == [1, 2]
        assert table["estimate"][:2].tolist() == pytest.approx(expected, abs=2e-3)
    first = 15.694855 + 6.940099 - 1.038751 - 0.096916 + 0.491372 + 2.892509
    assert crossed.residuals()["fitted"].iloc[0] == pytest.approx(first, abs=5e-3)


def dense(fit, rows):
    """The mean and covariance of `crossed` at some rows."""
    (cov,), (beta,), ((sigma,),) = fit.draws.random_cov, fit.draws.beta, fit.draws.theta
    x = np.c_[np.ones(len(rows)), rows["Time"]]
    same = {
        name: np.equal.outer(*[rows[name].to_numpy()] * 2) for name in ("Pig", "Litter", "Week")
    }
    total = same["Pig"] * (x @ cov[:2, :2] @ x.T) + sigma**2 * np.eye(len(rows))
    return x @ beta, total + same["Week"] * cov[2, 2] + same["Litter"] * cov[3, 3]


def test_centiles_are_those_of_a_new_subject_in_new_groups(crossed):
    mean, cov = dense(crossed, PIGS[:12])
    found = crossed.quantiles(PIGS[["Time"]][:12], [0.9])["estimate"]
    np.testing.assert_allclose(found, stats.norm.ppf(0.9, mean, np.sqrt(np.diag(cov))))


def test_a_forecast_is_given_the_subjects_own_visits(crossed):
    pig = PIGS[:7].assign(Week=[1, 2, 3, 4, 5, 6, 2])  # the last shares an earlier level
    mean, cov = dense(crossed, pig)
    gain = np.linalg.solve(cov[:6, :6], cov[:6, 6])
    centre = mean[6] + gain @ (pig["Weight"][:6] - mean[:6])
    expected = stats.norm.ppf(0.9, centre, np.sqrt(cov[6, 6] - gain @ cov[:6, 6]))
    history = pd.concat([PIGS[12:24], pig[:6]])  # with a littermate
    found = crossed.forecast(history, pig[6:][["Pig", "Time", "Week"]], [0.9])
    assert found["estimate"].item() == pytest.approx(expected)
    with pytest.raises(sg.InputError, match="no column 'Week'"):
        crossed.forecast(history.drop(columns="Week"), pig[6:])


def test_simulated_rows_share_their_groups_effects(crossed):
    rows = PIGS[PIGS["Time"].isin([1, 12])][:10].sample(frac=1, random_state=1)
    y = crossed.simulate(rows, seed=1, n=1000)["Weight"].to_numpy().reshape(1000, -1)
    mean, cov = dense(crossed, rows)
    white = np.linalg.solve(np.linalg.cholesky(cov), (y - mean).T)
    assert np.abs(white @ white.T / 1000 - np.eye(10)).max() < 4 * np.sqrt(2 / 1000)


def test_a_saved_fit_keeps_its_groups_and_not_their_names(tmp_path):
    rows = PIGS.assign(Litter=lambda rows: "sow-" + rows["Litter"].astype(str))
    rows.loc[3, "Litter"] = None
    with pytest.warns(sg.DataWarning, match="Dropped 1 of 861"):
        fit = sg.GrowthModel(LITTERS, rows).fit()
    fit.save(tmp_path / "fit.nc")
    assert b"sow-" not in (tmp_path / "fit.nc").read_bytes()
    loaded = sg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.quantiles(), fit.quantiles())
    pd.testing.assert_frame_equal(
        loaded.with_data(rows).residuals(), fit.residuals(), check_like=True
    )


def test_ids_may_restart_within_a_group_and_hold_colons():
    pastes = TABLES["pastes"]
    tricky = pastes.replace({"batch": {"A": "x", "B": "x:y"}, "cask": {"a": "y:z", "b": "z"}})
    fit = sg.GrowthModel("strength ~ 1 + (1 | batch) + (1 | batch:cask)", tricky).fit()
    assert fit.loglik == pytest.approx(-123.9972329, abs=1e-3)
    assert len(fit.zscores(tricky[1::2], history=tricky[::2])["z"].dropna()) == 30


@pytest.mark.parametrize(
    "arguments",
    [
        {"family": "flexible", "sigma": "s(Time, 'free', df=2)"},
        {"correlation": "matern(Time | Pig, nugget=True, lasting=True)"},
        {"step": 2},
    ],
)
def test_the_gradient_is_that_of_the_likelihood(arguments):
    rows = PIGS[:120].assign(Weight=lambda rows: 2 * (rows["Weight"] / 2).round())
    formula = "Weight ~ Time + (1 | Pig) + (Time | Litter) + (1 | Week)"
    with pytest.warns(sg.DataWarning, match="only 3 levels|only 4 levels"):
        design = problem_of(sg.GrowthModel(formula, rows, **arguments)).design
    if design.process is None:
        start = flat_start(design)
    else:
        design = process_design(design)
        start = with_process(design, flat_start(design.without_process()))
    objective = Objective(design)
    x = objective.pack(start, 1.0) + np.random.default_rng(0).uniform(0, 0.2, len(objective.lower))
    value = [objective.evaluate(x + sign * 1e-5 * e)[0] for e in np.eye(len(x)) for sign in (1, -1)]
    expected = (np.array(value[::2]) - value[1::2]) / 2e-5
    np.testing.assert_allclose(objective.evaluate(x)[1], expected, rtol=1e-4, atol=1e-4)


def test_with_a_correlation_the_likelihood_is_the_dense_one():
    rows = PIGS[:240]
    model = sg.GrowthModel("Weight ~ Time + (1 | Litter)", rows, correlation="car1(Time | Pig)")
    pig, litter, time = (rows[name].to_numpy() for name in ("Pig", "Litter", "Time"))
    cov = 16 * np.equal.outer(pig, pig) * np.exp(-np.abs(np.subtract.outer(time, time)) / 5)
    cov += 3 * np.equal.outer(litter, litter)
    expected = stats.multivariate_normal.logpdf(rows["Weight"], 15 + 7 * time, cov)
    assert model.loglik([15, 7], [4], 3, range=5) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "arguments", "cause"),
    [
        ("Weight ~ Time + (1 | Pig) + (Time | Pig)", {}, "cannot be told apart"),
        ("Weight ~ Time + (1 | Pig) + (1 | Litter:Pig)", {}, "cannot be told apart"),
        ("Weight ~ Time + (1 | Pig) + (1 | farm)", {}, "'farm' has one level"),
        ("Weight ~ Time + (1 | Pig) + (1 | Litter:Sow)", {}, "no column 'Sow'"),
        ("Weight ~ Time + Cu * Evit + (1 | Pig) + (1 | Evit:Cu)", {}, "an effect of its own"),
        ("Weight ~ Time + (1 | Pig + Litter)", {}, "joined by : or /"),
        (LITTERS, {"correlation": "car1(Time | Pig, staged=True)"}, "they share 'Litter'"),
        (LITTERS, {"cluster": "Evit"}, "weights are those of subjects"),
        (LITTERS, {"sigma": "s(conditional_mean, 'increasing')"}, "further term of 'Litter'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, arguments, cause):
    with pytest.raises(sg.InputError, match=cause):
        sg.GrowthModel(formula, PIGS.assign(farm="a"), **arguments)


def test_too_many_crossed_levels_are_refused():
    rng = np.random.default_rng(0)
    rows = {"a": rng.integers(400, size=4000), "b": rng.integers(300, size=4000)}
    with pytest.raises(sg.InputError, match="link 4,000 rows through 300 effects"):
        sg.GrowthModel("y ~ 1 + (1 | a) + (1 | b)", rows | {"y": rng.normal(size=4000)})
