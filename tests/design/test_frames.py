"""Frames as people bring them. Both engines take the arrays that are compared here."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from growth_cases import CHICK_MEAN, chick_estimate, chick_model, chicks

import bayes_srgca as sg
from bayes_srgca.formula.tokens import quote


def assert_same_arrays(model):
    found, clean = model._problem.design, chick_model()._problem.design
    for name in ("y", "x", "z", "starts"):
        np.testing.assert_array_equal(getattr(found, name), getattr(clean, name))
    assert found.sigma == clean.sigma


FORMS = {
    "string": lambda d: d.astype({"Diet": "string", "Chick": "string"}),
    "object": lambda d: d.astype(object),
    "numbers as text": lambda d: d.astype(str),
    "nullable": lambda d: d.astype({"weight": "Float64", "Time": "Int16", "Chick": "UInt8"}),
    "float32": lambda d: d.astype("float32"),
    "categorical": lambda d: d.astype("category"),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow text": lambda d: d.astype({"Diet": "string[pyarrow]"}),
    "unused levels": lambda d: d.assign(Diet=pd.Categorical(d["Diet"], range(7))),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "multi-index": lambda d: d.set_index(["Chick", "Time"], drop=False),
    "unused column with gaps": lambda d: d.assign(note=np.nan),
    "polars": pl.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_frame_gives_the_same_arrays_and_scores(form):
    data = FORMS[form](chicks())
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    model = chick_model(data)
    assert_same_arrays(model)
    expected = chick_estimate().zscores()["z"]
    np.testing.assert_allclose(model.fit().zscores()["z"], expected)
    np.testing.assert_allclose(chick_estimate().zscores(data)["z"], expected)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "names",
    [
        ("body weight (g)", "âge en jours", "2nd diet", "n° du poussin"),
        ("s", "mean", "sigma", "theta"),
        ("estimate", "prob", "z", "lambda"),
        ("body.weight", "C", "I", "log"),
    ],
)
def test_any_column_name_works(names):
    y, t, g, subject = map(quote, names)
    data = chicks()[["weight", "Time", "Diet", "Chick"]].set_axis(names, axis=1)
    formula = f"{y} ~ {g} + s({t}, 'increasing', df=3, degree=0, by={g}) + (0 + {t} | {subject})"
    model = chick_model(data, formula)
    assert_same_arrays(model)
    fit = model.fit()
    np.testing.assert_allclose(
        fit.quantiles()["estimate"], chick_estimate().quantiles()["estimate"]
    )
    assert len(fit.zscores().columns) == 4 + 7


def test_a_column_called_mean_is_never_taken_for_the_models_mean():
    data = sg.datasets.simulated_pancreas().rename(columns={"days": "mean"})
    with pytest.raises(sg.InputError, match="backticks"):
        sg.GrowthModel("length ~ mean", data, "s(mean, 'increasing')")
    model = sg.GrowthModel("length ~ mean", data, "s(`mean`, 'increasing')")
    assert model._problem.design.index == "column"


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_boolean_is_an_indicator(dtype):
    data = chicks().assign(rich=lambda d: (d["Diet"] > 1).astype(dtype))
    with pytest.warns(sg.FitWarning, match="leaves the sign"):
        found = sg.GrowthModel("weight ~ Time + rich", data).fit().summary()["estimate"]
    x = np.column_stack([np.ones(len(data)), data["Time"], data["Diet"] > 1])
    np.testing.assert_allclose(found[:3], np.linalg.lstsq(x, data["weight"])[0])


def test_units_and_the_order_of_rows_change_no_estimate():
    data = chicks().sample(frac=1, random_state=0)
    fit = chick_model(data.assign(weight=data["weight"] / 1000, Time=data["Time"] / 365.25)).fit()
    clean = chick_estimate()
    np.testing.assert_allclose(
        1000 * fit.quantiles()["estimate"], clean.quantiles()["estimate"], 1e-5
    )
    np.testing.assert_allclose(fit.zscores()["z"].sort_index(), clean.zscores()["z"], atol=1e-4)
    np.testing.assert_allclose(
        fit.residuals()["standardized"].sort_index(), clean.residuals()["standardized"], atol=1e-4
    )


def test_rows_that_lack_a_used_column_are_dropped_together_with_one_warning():
    extra = pd.DataFrame(
        {
            "weight": [None, 50, 50, 50],
            "Time": [2, None, 2, 2],
            "Chick": [1, 1, None, 1],
            "Diet": [1, 1, 1, None],
        },
        dtype="Float64",
    )
    with pytest.warns(sg.DataWarning, match="Dropped 4 of 570 rows") as caught:
        model = chick_model(pd.concat([extra, chicks()]))
    assert len(caught) == 1
    assert caught[0].filename.endswith("growth_cases.py")
    assert_same_arrays(model)
    assert "Dropped 4" in model.fit().warnings[0]


@pytest.mark.parametrize(
    ("column", "value", "hint"),
    [
        ("weight", np.inf, "Correct it"),
        ("weight", "12 kg", "no unit"),
        ("weight", "<LOD", "limit"),
        ("weight", "12,5", "decimal commas"),
        ("Time", "32+4", "sg.gestational_days"),
        ("Time", "32w4d", "sg.gestational_days"),
        ("Time", "2024-03-01", "Dates are not ages"),
    ],
)
@pytest.mark.parametrize("formula", [CHICK_MEAN, "weight ~ Time"])
def test_a_cell_that_is_no_number_is_named(column, value, hint, formula):
    data = chicks().astype(object)
    data.loc[7, column] = value
    with pytest.raises(sg.InputError, match=f"'{column}'.* row 7 .*{hint}"):
        chick_model(data, formula, "1")


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.assign(Time=pd.to_datetime(d["Time"], unit="D")), CHICK_MEAN, "not ages"),
        (lambda d: d.assign(Time=pd.to_datetime(d["Time"], unit="D")), "weight ~ Time", "not ages"),
        (lambda d: d.assign(Time=pd.to_timedelta(d["Time"], unit="D")), CHICK_MEAN, "durations"),
        (
            lambda d: d.assign(weight=d["weight"] - 42),
            "log(weight) ~ Time",
            "row 0, where 'weight' is 0",
        ),
        (lambda d: d, "weight ~ log(Time)", "row 0, where 'Time' is 0"),
        (lambda d: d, "wieght ~ Time", "Did you mean 'weight'"),
        (lambda d: d.set_index("Chick"), CHICK_MEAN, "reset_index"),
        (
            lambda d: d.set_axis(["weight", "Time", "Time", "Diet"], axis=1),
            "weight ~ Time",
            "2 columns called",
        ),
        (lambda d: d[:0], CHICK_MEAN, "it is empty"),
        (lambda d: d.assign(weight=np.nan), CHICK_MEAN, "no complete row"),
    ],
)
def test_an_unusable_frame_is_explained(change, formula, message):
    with pytest.raises(sg.InputError, match=message):
        chick_model(change(chicks()), formula, "1")


def test_levels_that_differ_only_in_case_or_spaces_get_a_warning():
    data = chicks().assign(Diet=lambda d: d["Diet"].map({1: "soy", 2: "Soy ", 3: "b", 4: "c"}))
    with pytest.warns(sg.DataWarning, match="differ only in case or spaces"):
        chick_model(data)


def test_ids_with_leading_zeros_stay_apart():
    data = chicks().assign(Chick=lambda d: d["Chick"].astype(str).replace({"8": "007"}))
    subjects = list(chick_model(data).fit().random_effects()["Chick"])
    assert len(subjects) == 49
    assert {"007", "7"} <= set(subjects)


@pytest.mark.parametrize(("column", "taken"), [("Diet", "categories"), ("Chick", "numbers")])
def test_whole_numbers_stored_as_text_say_how_they_are_taken(column, taken):
    with pytest.warns(sg.DataWarning, match=f"'{column}' .* taken as {taken}"):
        sg.GrowthModel(f"weight ~ Time + {column}", chicks().astype({column: str}))
