"""Studies of models with a family, a correlation or learnt smoothness, and older studies' files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from study_cases import line

import bayes_srgca as sg
from bayes_srgca.study.case import Case
from bayes_srgca.study.setting import read_settings


def wide(**changes):
    return line(subjects=40, truth={"mean": "13 + 2 * t", "sigma": 0.5}) | changes


def run(setting, file, **options):
    return sg.study.run({"line": setting}, file, **{"datasets": 4, "progress": False} | options)


def test_a_file_of_the_first_release_resumes(tmp_path):
    # 98167c4 wrote it: three data sets of `line()`, by the naive method.
    file = shutil.copy(Path(__file__).parent / "stores" / "released.sqlite", tmp_path)
    assert set(sg.study.summarize(file)["datasets"]) == {3}
    resumed = run(line(), file, methods=["naive"])
    fresh = run(line(), tmp_path / "fresh.sqlite", methods=["naive"])
    assert set(resumed["datasets"]) == {4}
    np.testing.assert_allclose(resumed["rmse"], fresh["rmse"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "blocks"),
    [
        ({"family": "flexible", "skew": "t", "tails": "t"}, {"skew": 2, "tails": 2}),
        ({"family": "lms"}, {"skew": 1}),
        ({"correlation": "car1(t | id)"}, {"range": 1}),
        ({"formula": "y ~ s(t, 'free', df='auto')"}, {}),
    ],
)
def test_the_wider_models_recover_a_line(changes, blocks, tmp_path):
    case = Case(read_settings({"line": wide(**changes)})["line"], 1, 0)
    assert {name: len(curve.lower) for name, curve in case.design.others.items()} == blocks
    file = tmp_path / "study.sqlite"
    assert set(run(wide(**changes), file)["method"]) == {"naive", "ml"}
    table = run(wide(**changes), file, methods=["approximate"], draws=100)
    assert not table["failed"].any()
    # 200 rows with an SD of 0.5 give these curves a standard error under 0.1.
    assert (table.loc[table["quantity"].str.match("mean|quantile"), "rmse"] < 0.2).all()
    assert table.query("method == 'approximate'")["estimated_se"].between(0.01, 0.2).all()


def test_irls_and_another_family_in_the_same_file_are_refused(tmp_path):
    file = tmp_path / "study.sqlite"
    with pytest.raises(sg.InputError, match="Use the method 'ml'"):
        run(wide(family="lms"), file, methods=["irls"])
    run(wide(family="lms"), file, methods=["naive"])
    with pytest.raises(sg.InputError, match="differ in their setting"):
        run(wide(), file, methods=["naive"])


def test_a_shifted_response_is_simulated_on_its_own_scale():
    logs, shifted = ({"line": line(formula=f"log({y}) ~ t")} for y in ("y", "y + 1"))
    np.testing.assert_allclose(sg.study.simulate(shifted)["y"] + 1, sg.study.simulate(logs)["y"])
