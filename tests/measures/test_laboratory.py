"""What a laboratory asks of a chart: its own centiles and ages, and measures with no age."""

import io
import re
from contextlib import redirect_stderr

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.design.extent import read_ages
from bayes_srgca.modelfile import read_model_file


def srgca(*arguments):
    with redirect_stderr(io.StringIO()) as said:
        return main(list(map(str, arguments))), said.getvalue()


def simulated(age):
    return pd.DataFrame({"age": age, "y": np.random.default_rng(1).normal(50 + 40 * np.log(age))})


def enzyme(rows=600):
    rng = np.random.default_rng(2)
    sex = np.resize(["f", "m"], rows)
    value = np.exp(np.where(sex == "f", rng.normal(3, 0.3, rows), rng.normal(3.4, 0.5, rows)))
    return pd.DataFrame({"sex": sex, "alt": value, "id": np.arange(rows) // 4 * 2 + (sex == "m")})


def test_default_tables_have_every_age_where_the_data_have_few(tmp_path):
    weeks = np.arange(22, 44)
    sg.GrowthModel("y ~ log(age)", simulated(weeks.repeat(3))).fit().save(tmp_path / "fit.nc")
    fit = sg.load(tmp_path / "fit.nc")
    assert fit.quantiles(probs=0.5)["age"].tolist() == fit.mean()["age"].tolist() == list(weeks)
    assert set(weeks) <= set(fit.lms_table()["age"])


def test_other_default_tables_have_round_ages_and_the_lms_table_still_interpolates():
    age = np.random.default_rng(1).uniform(0.4, 21, 200)
    fit = sg.GrowthModel("y ~ log(age)", simulated(age)).fit()
    ends = np.ceil(age.min() * 100) / 100, np.floor(age.max() * 100) / 100
    inner = [each for each in np.arange(0, 21, 0.5) if ends[0] < each < ends[1]]
    assert fit.mean()["age"].tolist() == [ends[0], *inner, ends[1]]
    table = fit.lms_table()
    ages = table["age"].to_numpy()
    assert (ages[0], ages[-1]) == (age.min(), age.max()) and len(ages) > 50
    assert (ages[1:-1] == ages[1:-1].round(3)).all()
    rows = simulated(age)
    z = sg.read_lms(table, "y").zscores(rows)["z"]
    np.testing.assert_allclose(z, fit.zscores(rows)["z"], atol=0.005)


def test_a_warning_of_an_lms_table_names_the_age_and_the_group():
    rows = simulated(np.arange(1, 9).repeat(6)).assign(sex=["f", "m"] * 24)
    rows["y"] -= 60 * (rows["sex"] == "m")
    with pytest.warns(sg.DataWarning, match=r"are empty \(first at age 1, sex m\)"):
        sg.GrowthModel("y ~ log(age) + sex", rows).fit().lms_table({"age": 1, "sex": ["f", "m"]})


def test_a_grid_of_ages():
    assert read_ages("0:0.3:0.1").tolist() == [0, 0.1, 0.2, 0.3]
    assert read_ages([3, 1, 3]).tolist() == [1, 3]
    for wrong in ("1:2", "2:1:1", "0:1:0", "0:1e99:1", "0:inf:1", "a", [], [np.nan], [[1]], {}):
        with pytest.raises(sg.InputError, match="first:last:step"):
            read_ages(wrong)


def test_a_model_file_has_the_same_keys(tmp_path):
    (path := tmp_path / "model.toml").write_text('formula = "y ~ age"')
    assert (read_model_file(path).level, read_model_file(path).ages) == (0.95, None)
    path.write_text('formula = "y ~ age"\n[chart]\nlevel = 90')
    with pytest.raises(sg.InputError, match="level must lie between 0 and 1"):
        read_model_file(path)


def test_with_no_age_the_limits_are_the_log_normal_ones():
    fit = sg.auto_model(enzyme(), "alt", None, by="sex").approximate(500, seed=1)
    limits = fit.quantiles(probs=[0.025, 0.975])
    z = norm.ppf([0.025, 0.975])
    true = np.exp([*(3 + 0.3 * z), *(3.4 + 0.5 * z)])
    assert (np.abs(limits["estimate"] - true) < 3.5 * limits["se"]).all()
    assert (limits["se"] < 0.1 * true).all()
    with pytest.raises(sg.InputError, match="there is no x"):
        sg.auto_model(enzyme(), "alt", shape="increasing")


@pytest.mark.filterwarnings("ignore::bayes_srgca.FitWarning")
@pytest.mark.parametrize(
    ("rows", "roles", "formula"),
    [
        (15, {}, "~ 1"),
        (48, {"covariates": ["sex"]}, "~ 1 + C(sex)"),
        (48, {"by": "sex", "subject": "id"}, "~ C(sex) + (1 | id)"),
    ],
)
def test_with_no_age_each_group_has_a_panel_of_level_centiles(rows, roles, formula):
    model = sg.auto_model(enzyme(rows), "alt", **roles)
    assert model.formula.endswith(formula)
    fit = model.approximate(100, seed=1)
    axes, medians = fit.plot_quantiles(probs=0.5).axes, fit.quantiles(probs=0.5)["estimate"]
    for ax, median in zip(axes, medians, strict=True):
        assert any(set(line.get_ydata()) == {median} for line in ax.lines)


@pytest.mark.slow
def test_the_command_takes_a_laboratorys_conventions_and_its_model_file_keeps_them(tmp_path):
    simulated(np.arange(20, 40).repeat(2)).to_csv(tmp_path / "lab.csv", index=False)
    flags = ["--y", "y", "--x", "age", "--quick", "--probs", 0.025, 0.975, "--level", 0.9]
    out = tmp_path / "out"
    status, said = srgca("chart", tmp_path / "lab.csv", *flags, "--ages", "25:45:10", "--out", out)
    assert status == 0 and "The tables lack 1 rows" in said
    expected = sg.load(out / "fit.nc").quantiles({"age": [25, 35]}, [0.025, 0.975], 0.9)
    pd.testing.assert_frame_equal(pd.read_csv(out / "quantiles.csv"), expected, check_dtype=False)
    assert pd.read_csv(out / "lms.csv")["age"].tolist() == [25, 35]
    page = (out / "report.html").read_text("utf-8")
    assert "(90% credible)" in page and re.search(r"\(\d+\.\d–\d+\.\d\)", page)
    assert (
        srgca("fit", out / "model.toml", "--quick", "--ages", 35, "--out", tmp_path / "b")[0] == 0
    )
    again = pd.read_csv(tmp_path / "b" / "quantiles.csv")
    np.testing.assert_allclose(again, expected[2:])


@pytest.mark.slow
def test_the_command_charts_a_measure_with_no_age(tmp_path):
    enzyme(80).to_csv(tmp_path / "lab.csv", index=False)
    flags = ["--y", "alt", "--by", "sex", "--out", tmp_path / "out"]
    assert srgca("chart", tmp_path / "lab.csv", *flags, "--quick")[0] == 0
    with (tmp_path / "out" / "model.toml").open("r+") as file:
        text = file.read().replace("n = 200", "n = 20")
        file.seek(0)
        file.write(f"{text}\n[sampling]\ndraws = 100\nchains = 2\n")
    status, said = srgca("fit", tmp_path / "out" / "model.toml", "--out", tmp_path / "full")
    assert status == 0, said
    assert "<h1>Reference chart: alt</h1>" in (tmp_path / "full" / "report.html").read_text("utf-8")
    assert pd.read_csv(tmp_path / "full" / "lms.csv")["sex"].tolist() == ["f", "m"]
