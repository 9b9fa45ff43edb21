"""What formulas mean, and what they refuse."""

import builtins
import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from growth_cases import chicks
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_srgca as sg
from bayes_srgca.formula.parse import parse_formula, with_spline_options
from bayes_srgca.splines.shapes import SHAPES


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.uniform(1, 5, 120), "w": rng.uniform(1, 2, 120)})
    frame = frame.assign(
        g=["a", "b", "c"] * 40, sex=["f"] * 60 + ["m"] * 60, id=np.arange(120) // 6
    )
    return frame.assign(y=10 + frame["t"] + rng.normal(size=120))


# The columns of R's model.matrix for the same formulas, in our spelling.
@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("t", "Intercept t"),
        ("0 + g", "g[a] g[b] g[c]"),
        ("g - 1", "g[a] g[b] g[c]"),
        ("t * sex", "Intercept t sex[m] sex[m]:t"),
        ("t:sex", "Intercept sex[f]:t sex[m]:t"),
        ("sex / t", "Intercept sex[m] sex[f]:t sex[m]:t"),
        ("(t + w + sex)^2 - t:w", "Intercept t w sex[m] sex[m]:t sex[m]:w"),
        ("I(t^2) + log(w)", "Intercept I(t^2) log(w)"),
        ("s(t, 'increasing', df=2)", "Intercept s(t)[1] s(t)[2]"),
        ("s(t, 'concave increasing', df=2)", "Intercept s(t)[linear] s(t)[1] s(t)[2]"),
        ("w:s(t, 'free', df=2)", "Intercept w:s(t)[1] w:s(t)[2]"),
        ("s(t, 'increasing', 1, 0, by=sex)", "Intercept sex[f]:s(t)[1] sex[m]:s(t)[1]"),
        ("sex * s(t, 'increasing', 1, 0)", "Intercept sex[m] sex[f]:s(t)[1] sex[m]:s(t)[1]"),
    ],
)
def test_terms_give_the_expected_columns(data, terms, names):
    assert sg.GrowthModel(f"y ~ {terms}", data)._problem.labels.coefficients == tuple(names.split())


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("1", ("Intercept",)),
        ("0 + t", ("t",)),
        ("t", ("Intercept", "t")),
        ("t + I(t^2)", ("Intercept", "t", "I(t^2)")),
    ],
)
def test_random_effects_follow_lme4(data, term, names):
    assert sg.GrowthModel(f"y ~ t + ({term} | id)", data)._problem.labels.effects == names


def test_a_time_varying_coefficient_is_recovered():
    rng = np.random.default_rng(1)
    t, dose = rng.uniform(0, 1, 4000), rng.uniform(0, 2, 4000)
    frame = pd.DataFrame({"t": t, "dose": dose, "y": rng.normal(t + dose * (1 + t**2), 0.1)})
    fit = sg.GrowthModel("y ~ s(t, 'increasing') + dose + dose:s(t, 'convex')", frame).fit()
    table = fit.bootstrap(50, seed=1).mean({"t": [0.2, 0.8], "dose": [1.5, 0.5]})
    truth = table["t"] + table["dose"] * (1 + table["t"] ** 2)
    assert (abs(table["estimate"] - truth) < 4 * table["se"]).all()


def test_knots_and_the_boundary_follow_the_documented_defaults():
    model = sg.GrowthModel(
        "weight ~ Diet + s(Time, 'increasing', df=3, degree=0, by=Diet) + (0 + Time | Chick)",
        chicks(),
        "s(conditional_mean, 'increasing', df=9, degree=1)",
    )
    spec = model._problem.spec
    assert spec.fixed.factors[-1].basis.knots.interior == (6, 14)
    knots = spec.sigma.basis.knots
    np.testing.assert_allclose(knots.boundary, [4.618893, 410.083038], rtol=1e-5)  # from lme4
    np.testing.assert_allclose(knots.interior, np.linspace(*knots.boundary, 9)[1:-1])


def test_sigma_can_have_a_curve_for_each_level():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"t": rng.uniform(0, 1, 4000), "g": ["a", "b"] * 2000})
    frame["y"] = rng.normal(0, np.where(frame["g"] == "a", 1, 1 + 2 * frame["t"]))
    fit = sg.GrowthModel("y ~ t", frame, "s(t, 'increasing', df=2, by=g)").fit()
    table = fit.bootstrap(50, seed=1).sigma(0.5)
    assert list(table["g"]) == ["a", "b"]
    assert (abs(table["estimate"] - [1, 2]) < 4 * table["se"]).all()


def test_time_names_the_column_that_curves_run_along(data):
    fit = sg.GrowthModel("y ~ t + w", data, time="w").fit()
    assert fit.velocity()["estimate"].to_numpy() == pytest.approx(fit.summary()["estimate"]["w"])
    assert fit.mean()["t"].nunique() == 1


def test_spline_options_can_be_rewritten():
    text = with_spline_options("y ~ g + s(t, 'increasing', by=g) + (1 | id)", df=3, degree=0)
    assert parse_formula(text) == parse_formula("y ~ g + s(t, 'increasing', 3, 0, by=g) + (1|id)")


@pytest.mark.parametrize(
    ("formula", "sigma", "message"),
    [
        ("y", "1", "response ~ terms"),
        ("exp(y) ~ t", "1", "must be a column, log"),
        ("y ~ s(t)", "1", "needs a column and a shape"),
        ("y ~ s(t, 'incresing')", "1", "Did you mean 'increasing'"),
        ("y ~ s(t, 'free', k=4)", "1", "argument of s"),
        ("y ~ s(t, 'free', df=4, knots=[3])", "1", "Leave df out"),
        ("y ~ t^2", "1", r"I\(x\^2\)"),
        ("y ~ t + (t + w + t:w | id)", "s(conditional_mean, 'free')", "the limit is 3"),
        ("y ~ t + y", "1", "cannot also be a predictor"),
        ("y ~ t", "0 + t", "sigma must be '1', one s"),
        ("y ~ t + (1 | id)", "s(mean, 'increasing')", "two means"),
        ("y ~ t.__class__", "1", "no column 't.__class__'"),
        ("y ~ __import__('os')", "1", r"__import__\(\) cannot be used"),
        ("y ~ I(open('x'))", "1", r"open\(\) cannot be used"),
        ("y ~ np.log(t)", "1", "The functions are"),
        ("y ~ I(t[0])", "1", "not arithmetic"),
        ("y ~ {t}", "1", "Cannot read the formula"),
        ("y ~ I(t*9^9^9^9)", "1", "no usable value"),
        ("y ~ s(t, 'free', df=100000)", "1", "from 2 to 100"),
        ("y ~ s(t, 'free', degree=50)", "1", "from 0 to 10"),
        ("y ~ s(t, 'free', by=w)", "1", "not for measurements"),
        ("y ~ t", "s(t, 'free', by=w)", "not for measurements"),
        ("y ~ " + "t + " * 2000 + "t", "1", "the limit is 4,000"),
        ("y ~ " + "(" * 30 + "t" + ")" * 30, "1", "more than 20 deep"),
        ("y ~ " + "*".join(f"I(t^{k})" for k in range(40)), "1", "more than 500 terms"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refusal_names_its_cause(data, formula, sigma, message):
    with pytest.raises(sg.InputError, match=message):
        sg.GrowthModel(formula, data, sigma)


def test_a_table_past_the_limit_is_refused_before_it_is_computed(data):
    fit = sg.GrowthModel("y ~ t", data).fit()
    with pytest.raises(sg.InputError, match="20,000,000 rows; the limit"):
        fit.quantiles({"t": np.full(20_000, 2.0)}, np.linspace(0.01, 0.99, 1000))


WORDS = st.sampled_from(
    [
        *[
            "t",
            "w",
            "g",
            "sex",
            "id",
            "y",
            "s",
            "I",
            "C",
            "log",
            "exp",
            "sqrt",
            "pnorm",
            "df",
            "degree",
            "knots",
            "by",
            "boundary",
            "mean",
        ],
        *[
            "+",
            "-",
            "*",
            "/",
            ":",
            "^",
            "**",
            "|",
            "||",
            "~",
            "(",
            ")",
            "[",
            "]",
            ",",
            "=",
            "0",
            "1",
            "2",
            "3",
            ".5",
            "1e308",
            "1e-320",
            "`",
            "'",
            ".",
            "{",
            "}",
            ";",
            "@",
            "\\",
        ],
        *("'free'", "'increasing'", "`t`", "__import__", "eval", "lambda", "t.real", "\n", "\0"),
    ]
)
NUMBERS = st.sampled_from(["0", "1", "2", "3", "4.5", "-1", "1e308", "1e-320", "nan", "inf"])
ARITHMETIC = st.recursive(
    st.sampled_from(["t", "w", "g", "id"]) | NUMBERS,
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(["log", "exp", "abs", "sqrt", "pnorm"]), inner)
    ),
    max_leaves=3,
)
OPTIONS = st.one_of(
    st.builds(", {}={}".format, st.sampled_from(["df", "degree", "knots", "boundary"]), NUMBERS),
    st.builds(
        ", {}=[{}, {}]".format, st.sampled_from(["knots", "boundary", "df"]), NUMBERS, NUMBERS
    ),
    st.sampled_from([", by=g", ", by=id", ", by=t", ", knots='even'", ", knots=[]"]),
)
SPLINES = st.builds(
    "s({}, '{}'{})".format,
    st.sampled_from(["t", "w", "conditional_mean", "marginal_mean"]) | ARITHMETIC,
    st.sampled_from(SHAPES),
    st.lists(OPTIONS, max_size=2).map("".join),
)
TERMS = st.recursive(
    st.sampled_from(["t", "w", "g", "sex", "C(id)", "1", "0"])
    | SPLINES
    | ARITHMETIC.map("I({})".format),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("++*:/-"), inner)
        | st.builds("{} + ({} | id)".format, inner, inner)
    ),
    max_leaves=4,
)
SOUP = st.lists(WORDS, max_size=10).map("".join) | st.text(max_size=12)


@pytest.mark.slow
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(terms=TERMS | SOUP, sigma=st.just("1") | SPLINES | SOUP)
def test_any_formula_gives_a_model_or_an_input_error_and_is_never_run(data, terms, sigma):
    ran = []
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore", sg.DataWarning)
        warnings.simplefilter("ignore", sg.FitWarning)
        with contextlib.suppress(sg.InputError):
            with patch.context() as building:
                building.setattr(builtins, "eval", lambda *code: ran.append(code))
                parse_formula(f"y ~ {terms}")
            fit = sg.GrowthModel(f"y ~ {terms}", data, sigma).fit()
            assert np.isfinite(fit.quantiles(data[:3], 0.9)["estimate"]).all()
    assert not ran


def test_too_many_crossed_columns_are_refused_before_any_is_coded(monkeypatch):
    monkeypatch.delattr("bayes_srgca.design.coding._contrasts")
    rng = np.random.default_rng(0)
    data = {name: rng.choice(["u", "v"], 50) for name in "abcdefghijklmnop"} | {"y": rng.random(50)}
    # Each bracket spans one column more than it has factors.
    with pytest.raises(sg.InputError, match=f"makes {4**4 * 3**2:,} columns.*cross fewer"):
        sg.GrowthModel("y ~ (a+b+c):(d+e+f):(g+h+i):(j+k+l):(m+n):(o+p)", data)
