"""Peaks of velocity, and trajectories beyond a straight median with normal errors."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from extended_cases import KERNELS, known, visits
from scipy.special import expit
from subject_cases import EVERYTHING, HISTORY, dense

import bayes_srgca as sg
from bayes_srgca.errors import recording

AUTO, AGES = "s(age, 'free', df='auto')", np.arange(8, 18.1, 0.5)
PUBERTY, CORRELATION = (9, 17), "matern52(age | id, nugget=True, lasting=True)"


def cohort(children, seed):
    """Return heights with a logistic spurt, and each child's age at its peak of 10 a year."""
    rng = np.random.default_rng(seed)
    ids, peak = np.arange(children), rng.normal(13, 0.8, children)
    y = rng.normal(100, 5, (children, 1)) + 4 * AGES + 16 * expit(1.5 * (AGES - peak[:, None]))
    rows = {"id": ids.repeat(len(AGES)), "age": np.tile(AGES, children)}
    rows |= {"y": rng.normal(y, 0.3).ravel(), "site": rows["id"] % 5, "u": np.sin(rows["id"])}
    return pd.DataFrame(rows), peak


@cache
def model():
    return sg.GrowthModel(f"y ~ {AUTO}", cohort(60, 0)[0], AUTO, correlation=CORRELATION)


@cache
def fit():
    return model().fit()


def child():
    return cohort(1, 3)[0]


@pytest.mark.slow
def test_new_childrens_peaks_are_found():
    rows, truth = cohort(40, 1)
    table = fit().peak_velocity(rows, PUBERTY, level=0.9)
    assert list(table["id"]) == list(range(40))
    assert table["bracketed"].all() and not table["at_edge"].any()
    assert np.std(table["age"] - truth) < truth.std() / 3
    held = np.mean((table["age_lower"] < truth) & (truth < table["age_upper"]))
    assert held > 0.9 - 3 * np.sqrt(0.09 / len(truth))
    assert (table["age_upper"] - table["age_lower"]).median() < 1.2 * truth.std()


def test_a_peak_is_the_top_of_the_trajectorys_velocity():
    ages = np.arange(13, 16, 0.01)
    curve = fit().trajectory(child(), {"age": ages})
    top, peak = curve.loc[curve["velocity"].idxmax()], fit().peak_velocity(child(), PUBERTY).loc[0]
    assert peak["age"] == pytest.approx(top["age"], abs=1 / 30)  # half a step of its grid
    names = ["velocity", "velocity_lower", "velocity_upper"]
    np.testing.assert_allclose(peak[names].astype(float), top[names].astype(float), atol=0.06)


def test_a_subject_does_not_depend_on_the_others():
    rows = cohort(3, 1)[0].sample(frac=0.8, random_state=0)
    for call in (lambda h: fit().peak_velocity(h, PUBERTY), lambda h: fit().trajectory(h)):
        together = call(rows).query("id == 2").reset_index(drop=True)
        alone = call(rows.query("id == 2"))
        pd.testing.assert_frame_equal(together, alone, check_dtype=False, check_categorical=False)


@pytest.mark.parametrize(("between", "edge"), [((12, 12.7), 12.7), ((15.5, 17), 15.5)])
def test_a_peak_at_an_edge_is_marked(between, edge):
    for history in (child(), None):
        peak = fit().peak_velocity(history, between).loc[0]
        assert peak["at_edge"] and peak["age"] == edge


@pytest.mark.parametrize("kept", ["age <= 11", "age >= 16"])
def test_a_peak_that_the_visits_do_not_bracket_is_marked(kept):
    whole, part = (fit().peak_velocity(h, PUBERTY).loc[0] for h in (child(), child().query(kept)))
    assert whole["bracketed"] and not part["bracketed"]
    assert part["age_upper"] - part["age_lower"] > 2 * (whole["age_upper"] - whole["age_lower"])


def test_with_no_history_it_is_the_median_curves_peak():
    # The velocity of this cubic is highest at t = 2, where it is 5 for one sex and 6 for the other.
    rng = np.random.default_rng(0)
    t, male = rng.uniform(0, 4, 400), np.arange(400) % 2
    y = (5 + male) * t - (t - 2) ** 3 + rng.normal(0, 0.5, len(t))
    data = pd.DataFrame({"t": t, "sex": np.array(["f", "m"])[male], "y": y})
    cubic = sg.GrowthModel("y ~ t * sex + I(t^2) + I(t^3)", data)
    estimate, posterior = cubic.fit("ml"), cubic.approximate(seed=1)
    b = estimate.summary()["estimate"]
    table = estimate.peak_velocity()
    np.testing.assert_allclose(table["t"], -b["I(t^2)"] / (3 * b["I(t^3)"]), atol=1e-6)
    slopes = estimate.velocity(table[["t", "sex"]])["estimate"]
    np.testing.assert_allclose(table["velocity"], slopes, atol=1e-4)
    assert list(table["sex"]) == ["f", "m"] and table["t_lower"].isna().all()

    table, beta = posterior.peak_velocity(), posterior.draws.beta.T
    square, cube = (beta[list(b.index).index(name)] for name in ("I(t^2)", "I(t^3)"))
    ends = np.quantile(-square / (3 * cube), [0.025, 0.975])
    np.testing.assert_allclose(table[["t_lower", "t_upper"]], [ends] * 2, atol=np.ptp(ends) / 10)
    band = posterior.velocity(table[["t", "sex"]])[["lower", "upper"]]
    np.testing.assert_allclose(table[["velocity_lower", "velocity_upper"]], band, atol=0.02)


def test_a_peak_on_a_knot_is_known_only_to_the_knots_spacing():
    formula = "y ~ s(age, 'increasing', knots=[11, 13, 15])"
    peak = sg.GrowthModel(formula, cohort(60, 0)[0]).approximate(seed=1).peak_velocity().loc[0]
    assert peak[["age_lower", "age", "age_upper"]].tolist() == pytest.approx([12, 13, 14], abs=0.01)


def test_straight_lines_have_no_peak():
    with pytest.warns(sg.FitWarning, match="differ only by straight lines"):
        peak = dense(None, " + (t | id)").fit.peak_velocity(HISTORY, (1, 3)).loc[0]
    assert peak["at_edge"] and (peak["t_lower"], peak["t_upper"]) == (1, 3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("log(y) ~ t", {}),
        ("y ~ t", {"family": "lms"}),
        ("y ~ t + (1 | id)", {"family": "flexible"}),
        ("y ~ t", {"sigma": "s(marginal_mean, 'increasing', df=2)"}),
        ("y ~ t + u", {"sigma": "s(t, 'increasing', df=2)", "time": "t"}),
        ("y ~ t", {"site": "site"}),
        ("y ~ t", {"correlation": "matern52(log(t + 1) | id, lasting=True)"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*history look wild")  # to a model with random parameters
def test_with_no_nugget_a_trajectory_is_the_forecast(formula, options):
    data = visits(30).eval("u = sin(id)").eval("site = id % 5")
    options = {"correlation": "matern(t | id, lasting=True)"} | options
    fit = known(formula, data, **options)[1]
    fit.draws.others["steps"][:] = -50.0  # a trajectory's band is normal
    history, times = data.query("id == 3"), np.array([0.5, 2.0, 3.5])
    table = fit.trajectory(history, {"t": times}, level=0.9)

    def forecast(times):
        return fit.forecast(history, {"t": times})["estimate"].to_numpy().reshape(-1, 3)

    np.testing.assert_allclose(table[["lower", "estimate", "upper"]], forecast(times), rtol=1e-6)
    slope = (forecast(times + 1e-4) - forecast(times - 1e-4))[:, 1] / 2e-4
    np.testing.assert_allclose(table["velocity"], slope, rtol=1e-3)
    np.testing.assert_allclose(fit.trajectory(history, history)["estimate"], history["y"], 1e-5)


def test_a_row_with_no_time_stays_empty():
    case = dense("matern" + EVERYTHING)
    with recording(quiet=True):
        table = case.fit.trajectory(HISTORY, {"t": [2.0, np.nan, 1.0]})
    assert table["velocity"].isna().tolist() == [False, True, False]
    expected = case.given(HISTORY, [2.0, 1.0], measured=False)[0]
    np.testing.assert_allclose(table["estimate"].dropna(), expected)


@pytest.mark.parametrize("between", [(17, 9), (9, 9), 9, (9, np.nan), (1, 2, 3), "19", ("a", "b")])
def test_between_must_be_two_times(between):
    with pytest.raises(sg.InputError, match="between must be two times"):
        fit().peak_velocity(child(), between)


@pytest.mark.parametrize("method", ["trajectory", "peak_velocity"])
def test_a_refusal_names_its_cause(method):
    def refused(fit, history, message, **options):
        with pytest.raises(sg.InputError, match=message):
            getattr(fit, method)(history, **options)

    refused(fit(), child(), "level must lie between", level=90)
    refused(fit(), child().drop(columns="y"), "no column 'y'")
    refused(fit(), child()[:0], "names no subject")
    data = visits().eval("u = sin(5 * t)")
    refused(known("y ~ t", data)[1], data, "no random effects")
    refused(known("y ~ t + u + (1 | id)", data, time="t")[1], data, "does not give 'u' one value")
    refused(known("y ~ t", data, correlation="car1(u | id)", time="t")[1], data, "runs along 'u'")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not fix the nugget")
@pytest.mark.parametrize("correlation", [None, "matern52(t | id, nugget=True)"])
def test_true_curves_are_covered_where_sigma_follows_the_conditional_mean(correlation):
    rng, t = np.random.default_rng(0), np.arange(0, 4.1, 0.4)
    mean = rng.normal(20, 3, (400, 1)) + rng.normal(4, 1, (400, 1)) * t
    smooth = 0.7 * bool(correlation)
    paths = rng.multivariate_normal(0 * t, smooth * KERNELS["matern52"](abs(t[:, None] - t)), 400)
    true = mean * (1 + 0.15 * paths)
    y = rng.normal(true, 0.15 * np.sqrt(1 - smooth) * np.abs(mean))
    rows = pd.DataFrame({"id": np.arange(400).repeat(11), "t": np.tile(t, 400), "y": y.ravel()})
    sigma = "s(conditional_mean, 'increasing', df=2)"
    model = sg.GrowthModel(
        "y ~ t + (t | id)", rows.query("id < 250"), sigma, correlation=correlation
    )
    curves = model.approximate(seed=1).trajectory(
        rows.query("id >= 250 and t < 3"), {"t": t}, level=0.8
    )
    held = (curves["lower"] < true[250:].ravel()) & (true[250:].ravel() < curves["upper"])
    by_subject = held.groupby(curves["id"]).mean()
    assert abs(by_subject.mean() - 0.8) < 3 * by_subject.sem()
