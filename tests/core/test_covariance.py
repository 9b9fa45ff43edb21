from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from extended_cases import dense_covariance, known, simulated, visits
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.errors import recording
from bayes_srgca.plots.correlation import correlations

DATA = Path(__file__).parents[1] / "data"
PROCESSES = [(name, nugget) for name in ("car1", "matern") for nugget in (False, True)]


def setting(name, nugget, effects):
    """Return a fit, and the mean and covariance of any times of one subject under it."""
    formula = "y ~ t" + " + (t | id)" * effects
    model, fit = known(formula, correlation=f"{name}(t | id, nugget={nugget})")
    shown, draw = fit.summary()["estimate"], fit.draws

    def moments(t):
        x, rest = np.c_[np.ones(len(t)), t], (shown["range"], shown.get("nugget", 0.0))
        z, cov = x[:, : 2 * effects], draw.random_cov[0]
        return x @ draw.beta[0], dense_covariance(t, z, cov, draw.theta[0, 0], name, *rest)

    return model, fit, moments


def conditional(moments, history, t):
    mean, cov = moments(np.append(history["t"], t))
    gain = np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
    return mean[-1] + gain @ (history["y"] - mean[:-1]), np.sqrt(cov[-1, -1] - gain @ cov[-1, :-1])


def test_five_effects_match_a_dense_normal():
    data = visits(40, 9).eval("u = sin(3 * t)").eval("v = cos(5 * t)")
    model, fit = known("y ~ t + (t + I(t^2) + u + v | id)", data)
    beta, theta, cov = (values[0] for values in fit.draws.blocks.values())

    def dense(beta, sigma, cov):
        total = 0.0
        for _, rows in data.groupby("id"):
            z = np.c_[np.ones(len(rows)), rows["t"], rows["t"] ** 2, rows["u"], rows["v"]]
            variance = z @ cov @ z.T + sigma**2 * np.eye(len(rows))
            total += stats.multivariate_normal.logpdf(rows["y"], z[:, :2] @ beta, variance)
        return total

    assert model.loglik(beta, theta, cov) == pytest.approx(dense(beta, theta[0], cov), abs=1e-9)
    best = model.fit("ml")
    beta, theta, cov = (values[0] for values in best.draws.blocks.values())
    assert best.loglik == pytest.approx(dense(beta, theta[0], cov), abs=1e-8)
    assert best.loglik == pytest.approx(model.fit("irls").loglik, abs=1e-3)


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize(("name", "nugget"), PROCESSES)
def test_the_likelihood_is_the_dense_normals(name, nugget, effects):
    model, fit, moments = setting(name, nugget, effects)
    data, shown = simulated(model, fit.draws), fit.summary()["estimate"]
    dense = sum(
        stats.multivariate_normal.logpdf(rows["y"], *moments(rows["t"].to_numpy()))
        for _, rows in data.groupby("id")
    )
    shuffled = sg.GrowthModel(model.formula, data[::-1], correlation=model.correlation)
    cov, others = fit.draws.random_cov[0], {"range": shown, "nugget": shown if nugget else None}
    assert shuffled.loglik(shown, shown, cov, **others) == pytest.approx(dense, abs=1e-6)


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize(("name", "nugget"), PROCESSES)
def test_forecasts_and_scores_are_the_dense_normals(name, nugget, effects):
    _, fit, moments = setting(name, nugget, effects)
    history = pd.DataFrame({"id": 1, "t": [2.5, 0.7, 1.5, 3.0], "y": [15.0, 11.0, 13.5, 16.0]})
    times = [0.2, 1.0, 2.8, 3.3, 3.9]  # before, between and after
    found = fit.forecast(history, {"t": times}, stats.norm.cdf([0, 1]))["estimate"]
    expected = [np.cumsum(conditional(moments, history, t)) for t in times]
    np.testing.assert_allclose(found, np.ravel(expected), atol=1e-8)
    for row, z in zip(history.itertuples(), fit.zscores(history, history)["z"], strict=True):
        mean, sd = conditional(moments, history[history["t"] < row.t], row.t)
        assert z == pytest.approx((row.y - mean) / sd, abs=1e-8)


@pytest.mark.parametrize(("name", "nugget"), PROCESSES)
def test_simulated_visits_have_the_covariance(name, nugget):
    _, fit, moments = setting(name, nugget, True)
    t, count = np.array([2.0, 0.5, 1.0]), 20_000
    rows = {"id": np.arange(count).repeat(3), "t": np.tile(t, count)}
    found, cov = np.cov(fit.simulate(rows, seed=1)["y"].to_numpy().reshape(-1, 3).T), moments(t)[1]
    se = np.sqrt((np.outer(np.diag(cov), np.diag(cov)) + cov**2) / count)
    assert (np.abs(found - cov) < 4 * se).all()


def test_a_clock_is_the_integral_of_one_over_the_range():
    model, fit = known(correlation="matern(t | id, clock=True)")
    ranges, knots = np.exp(fit.draws.others["range"][0]), fit.state.spec.correlation.knots
    nodes = np.r_[knots.boundary[0], knots.interior, knots.boundary[1]]
    clock = np.append(0, np.cumsum(np.diff(nodes) * (1 / ranges[1:] + 1 / ranges[:-1]) / 2))
    expected = dense_covariance(clock, np.empty((len(nodes), 0)), np.empty((0, 0)), 1, "matern", 1)
    np.testing.assert_allclose(correlations(fit.state, {"t": nodes}), expected, atol=1e-7)
    assert "clock=True" in repr(model)


def chicks():
    return sg.datasets.chickweight().query("Chick != 24")


RATS = "weight ~ Time * C(Diet) + (Time | Rat)"


# nlme 3.1-170, method = "ML": lme with corCAR1, or corExp(nugget = TRUE); gls for the chicks
@pytest.mark.parametrize(
    ("file", "formula", "correlation", "loglik", "also"),
    [
        (
            "ovary.csv",
            "follicles ~ Time + I(Time^2) + (1 | Mare)",
            "car1(Time | Mare)",
            -790.70643,
            {"theta[0]": 4.33888},
        ),
        ("bodyweight.csv", RATS, "car1(Time | Rat)", -573.08044, {"range": -1 / np.log(0.75986)}),
        (
            "bodyweight.csv",
            RATS,
            "car1(Time | Rat, nugget=True)",
            -570.98082,
            {"range": 15.468, "nugget": 0.18142},
        ),
        (
            None,
            "log(weight) ~ Time * C(Diet) + I(Time^2)",
            "car1(Time | Chick)",
            708.33681 - np.log(chicks()["weight"]).sum(),
            {"range": -1 / np.log(0.97475)},
        ),
    ],
)
def test_the_maxima_of_nlme(file, formula, correlation, loglik, also):
    data = pd.read_csv(DATA / file) if file else chicks()
    with recording(quiet=True):
        fit = sg.GrowthModel(formula, data, correlation=correlation).fit()
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert fit.summary()["estimate"][list(also)].to_dict() == pytest.approx(also, rel=0.01)


def test_two_measurements_at_one_time_need_a_nugget():
    data = visits()
    data.loc[2, "t"] = data.at[1, "t"]
    with pytest.raises(sg.InputError, match=r"id 1 has two .* row 1 and row 2 .*nugget=True"):
        sg.GrowthModel("y ~ t", data, correlation="car1(t | id)")
    with pytest.raises(sg.InputError, match="nugget=True"):
        known(correlation="car1(t | id)")[1].zscores(data, data)
    model = sg.GrowthModel("y ~ t", data, correlation="car1(t | id, nugget=True)")
    rows = data.query("id == 1")
    pair = dense_covariance(
        rows["t"].to_numpy(), np.empty((2, 0)), np.empty((0, 0)), 1, "car1", 2, 0.3
    )
    rest = sg.GrowthModel("y ~ t", data.query("id != 1"), correlation=model.correlation)
    logliks = [each.loglik([10, 2], [1], range=2, nugget=0.3) for each in (model, rest)]
    own = stats.multivariate_normal.logpdf(rows["y"], 10 + 2 * rows["t"], pair)
    assert logliks[0] - logliks[1] == pytest.approx(own)


@pytest.mark.parametrize(("options", "block"), [("", "range"), (", nugget=True", "nugget")])
def test_what_the_data_cannot_fix_gets_a_warning(options, block):
    # Visits a fixed time apart give one correlation. It is below zero here, or else serves two.
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(100, 2)) @ [[1, 0.6 if options else -0.4], [0, 0.8]]
    data = pd.DataFrame({"id": np.arange(100).repeat(2), "t": [0, 1] * 100, "y": errors.ravel()})
    with pytest.warns(sg.FitWarning) as caught:
        sg.GrowthModel("y ~ t", data, correlation=f"car1(t | id{options})").fit()
    assert any(f"do not fix the {block}" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("formula", "correlation", "message"),
    [
        ("y ~ t", "ar1(t | id)", "Did you mean 'car1'"),
        ("y ~ t", "car1(t)", "must name a process, its time and the subject"),
        ("y ~ t", "car1(t | id, nugget=2)", "True or False"),
        ("y ~ t", "car1(t | id, nuget=True)", "Did you mean 'nugget'"),
        ("y ~ t", "car1(t | row)", "has one visit"),
    ],
)
def test_a_refusal_names_its_cause(formula, correlation, message):
    data = visits().rename_axis("row").reset_index()
    with pytest.raises(sg.InputError, match=message):
        sg.GrowthModel(formula, data, correlation=correlation)
