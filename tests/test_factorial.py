"""auto_model with several columns in by=, and with a given scale."""

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg

BOTH = ["feed type", "sex"]


def animals(seed=0):
    """Rising curves whose slopes have an interaction: only males gain from the rich feed."""
    cells = [["plain", "rich"], ["f", "m"], np.linspace(1, 9, 40)]
    rows = pd.MultiIndex.from_product(cells, names=[*BOTH, "age"]).to_frame(index=False)
    gains = (rows["feed type"] == "rich") & (rows["sex"] == "m")
    noise = np.random.default_rng(seed).normal(0, 0.5, len(rows))
    return rows.assign(y=20 + 10 * np.sqrt(rows["age"]) + gains * rows["age"] + noise)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["free", "increasing"])
def test_a_factorial_design_finds_an_interaction(shape):
    model = sg.auto_model(animals(), "y", "age", BOTH, shape=shape, scale="identity")
    found = model.approximate(500, seed=1).contrast("feed type", {"age": [6]})
    assert found["sex"].tolist() == ["f", "m"]
    assert (abs(found["estimate"] - [0, 6]) < 3 * found["se"]).all() and found["se"].max() < 0.4


def test_a_missing_combination_makes_the_effects_add(capsys):
    rows = animals().query("`feed type` == 'plain' or sex == 'f'")
    model = sg.auto_model(rows, "y", "age", BOTH, scale="identity")
    assert "(C(`feed type`) + C(sex)) * s(" in model.formula
    assert "taken to add" in capsys.readouterr().out
    with pytest.raises(sg.InputError, match="needs a curve for every combination"):
        sg.auto_model(rows, "y", "age", BOTH, shape="increasing")


def test_a_column_with_one_level_is_no_factor():
    rows = animals().query("sex == 'f'")
    one, two = (sg.auto_model(rows, "y", "age", by, scale="log") for by in (BOTH[0], BOTH))
    assert (one.formula, one.sigma) == (two.formula, two.sigma)


@pytest.mark.parametrize(
    ("scale", "response"), [("identity", "y"), ("log", "log(y)"), ("sqrt", "sqrt(y)")]
)
def test_a_given_scale_is_taken(scale, response):
    model = sg.auto_model(animals(), "y", "age", BOTH, scale=scale)
    assert model.formula.startswith(f"{response} ~")


def test_a_scale_that_cannot_be_taken_is_refused():
    rows = animals().query("sex == 'f'")
    with pytest.raises(sg.InputError, match="scale cannot be 'ln'"):
        sg.auto_model(rows, "y", "age", scale="ln")
    with pytest.raises(sg.InputError, match="log"):
        sg.auto_model(rows.assign(y=rows["y"] - 40), "y", "age", scale="log")
    with pytest.raises(sg.InputError, match="bounds"):
        sg.auto_model(rows, "y", "age", scale="logit")
    with pytest.raises(sg.InputError, match="different columns"):
        sg.auto_model(rows, "y", "age", ["sex", "sex"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.FitWarning")
def test_a_small_group_borrows_the_bends_of_a_large_one():
    """Both follow a wave, and the small group is not seen in its middle."""
    rng, age = np.random.default_rng(0), np.tile(np.arange(13.0), 24)
    who = np.arange(24).repeat(13)
    y = 50 + 5 * np.sin(age) + rng.normal(size=24)[who] + rng.normal(0, 0.5, len(who))
    rows = pd.DataFrame({"id": who, "age": age, "y": y, "arm": np.where(who < 20, "a", "b")})
    rows = rows.query("arm == 'a' or not 3 < age < 10")
    fit = sg.auto_model(rows, "y", "age", "arm", "id", scale="identity").fit()
    np.testing.assert_allclose(fit.contrast("arm", {"age": [5, 8]})["estimate"], 0, atol=2)
