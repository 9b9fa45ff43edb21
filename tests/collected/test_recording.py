"""`auto_model` finds a coarse step and a heap at a limit, and takes no code for either."""

import numpy as np
import pandas as pd
import pytest
from collected_cases import public
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.auto.curves import Roles, read_roles
from bayes_srgca.auto.recording import find_recording
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.errors import recording

ROWS = 2000
RNG = np.random.default_rng(0)
AGE, ERROR, DRAW = RNG.uniform(2, 18, ROWS), RNG.normal(size=ROWS), RNG.random(ROWS)
CREATININE, CRP = np.exp(-1.1 + 0.05 * AGE + 0.18 * ERROR), np.exp(-1.5 + 0.08 * AGE + 0.8 * ERROR)
HEIGHT, SCORE = 100 + 3 * AGE + 6 * ERROR, (12 + 3 * ERROR).round().clip(0)
PROBS = [0.03, 0.5, 0.97]


def table(y, **columns):
    return pd.DataFrame({"age": AGE, "y": y, **columns})


def found(data, x="age", subject=None, **given):
    """Return what is found beyond the `given` options, with wild rows kept and no fit."""
    roles = Roles("y", x, None, subject, (), StudyOptions(**given))
    with recording(quiet=True):
        new = find_recording(*read_roles(data, roles, False), "censored" in given)[0]
    return {k: v for k, v in StudyOptions(**given | new).given.items() if given.get(k) != v}


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (CREATININE.round(1), {"step": 0.1}),
        (CREATININE.round(1).astype("float32"), {"step": 0.1}),
        ((88.4 * CREATININE.round(1)).round(2), {"step": 8.84}),
        (5 * (HEIGHT / 5).round(), {"step": 5}),
        (np.where(DRAW < 0.003, CREATININE.round(2), CREATININE.round(1)), {"step": 0.1}),
        (CRP.round(3).clip(0.25), {"bounds": (0.25, None)}),
        (CRP.clip(None, 2), {"bounds": (None, 2)}),
        ((3 + 1.5 * ERROR).round().clip(1, 5), {"bounds": (1, 5), "step": 1}),
        ((1.5 * ERROR).round().clip(-2, 2), {"bounds": (-2, 2), "step": 1}),
        (stats.poisson.ppf(DRAW, 2), {"bounds": (0, None), "step": 1}),
        (CREATININE.round(1).clip(0.45), {"bounds": (0.45, None)}),
        (np.where(CREATININE < 0.45, 0.225, CREATININE.round(1)), {}),
        (HEIGHT.round(), {}),
        (CRP.round(2), {}),
        (np.where(DRAW < 0.6, CREATININE.round(1), CREATININE.round(2)), {}),
        (1 * (ERROR > 0), {}),
    ],
)
def test_what_is_found(y, expected):
    assert found(table(y)) == expected
    assert found(table(y).sort_values("y")) == expected


def test_given_options_stay():
    data = table((3 + 1.5 * ERROR).round().clip(1, 5))
    assert found(data, bounds=(0, 6), step=0.5) == {}
    assert found(data, bounds=(0, None)) == {"bounds": (0, 5), "step": 1}


def test_real_tables():
    assert found(public("crp"), "x") == {"bounds": (0.15, None)}
    assert found(public("crp"), "x", censored="censored", censoring="left") == {}
    assert found(public("words"), "x") == {}
    boys = sg.datasets.dutch_boys()
    assert not any(found(boys.assign(y=boys[name])) for name in ("wgt", "hgt", "bmi", "hc"))
    chicks = sg.datasets.chickweight().rename(columns={"weight": "y"})
    assert found(chicks, "Time", "Chick") == {}


@pytest.mark.parametrize(
    "y",
    [
        np.where(DRAW < 0.08, 88, SCORE),
        np.where(DRAW < 0.08, -4, SCORE),
        np.where(DRAW < 0.2, -1, (SCORE - 6).clip(0)),
        np.select([DRAW < 0.02, DRAW < 0.1], [98, 99], SCORE),
        np.where(DRAW < 0.06, 0, HEIGHT.round(1)),
        np.where(DRAW < 0.06, 999, HEIGHT.round(1)),
        np.where(CRP < 0.25, 0.177, CRP.round(3)),
    ],
)
def test_a_value_that_stands_apart_is_never_a_bound(y):
    assert "bounds" not in found(table(y))
    with recording(quiet=True) as messages:
        sg.GrowthModel("y ~ age", table(y)).fit("ml")
    assert "stands apart from all the others" in " ".join(messages)
    assert "bounds=" not in " ".join(messages)


def test_a_found_step_reads_the_flags_as_the_rows_show():
    for true, censoring in ((SCORE < 9, {"censoring": "<"}), (SCORE <= 9, {})):
        data = table(SCORE.clip(9), flag=-1 * true)
        assert found(data, censored="flag") == {"step": 1} | censoring


def test_a_step_is_found_with_subjects_and_weights():
    ids = np.arange(ROWS) // 4
    data = table(CREATININE.round(1), id=ids, w=1 + ids % 3)
    for given in ({"subject": "id"}, {"weights": "w"}, {"subject": "id", "weights": "w"}):
        assert found(data, **given) == {"step": 0.1}


@pytest.mark.slow
def test_weighted_subjects_at_a_floor_get_the_true_centiles(capsys):
    ids = np.arange(600) // 3
    error = 0.6 * ERROR[-1 - ids] + 0.8 * ERROR[:600]
    y = np.exp(-1.5 + 0.08 * AGE[:600] + 0.8 * error).round(3).clip(0.3)
    data = pd.DataFrame({"age": AGE[:600], "y": y, "id": ids, "w": 1 + ids % 3})
    fit = sg.auto_model(data, "y", "age", subject="id", weights="w").approximate(300, seed=1)
    assert "bounds=(0.3, None)," in capsys.readouterr().out
    centiles = fit.quantiles({"age": 10}, PROBS)
    truth = np.exp(-0.7 + 0.8 * stats.norm.ppf(PROBS)).clip(0.3)
    assert (np.abs(centiles["estimate"] - truth) <= 3 * centiles["se"] + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "printed", "centre", "sd", "floor"),
    [
        (CREATININE.round(1), "step=0.1,", -0.6, 0.18, 0),
        (CRP.round(3).clip(0.25), "bounds=(0.25, None),", -0.7, 0.8, 0.25),
    ],
)
def test_the_chart_has_the_true_centiles_and_passes_its_checks(
    y, printed, centre, sd, floor, capsys
):
    fit = sg.auto_model(table(y), "y", "age").approximate(300, seed=1)
    assert printed in capsys.readouterr().out
    centiles = fit.quantiles({"age": 10}, PROBS)
    truth = np.exp(centre + sd * stats.norm.ppf(PROBS)).clip(floor)
    assert (np.abs(centiles["estimate"] - truth) <= 3 * centiles["se"] + 1e-9).all()
    assert fit.check()["passed"].all()


@pytest.mark.slow
def test_a_code_is_left_out_before_the_ceiling_is_sought(capsys):
    with pytest.warns(sg.DataWarning, match="looks like a code"):
        model = sg.auto_model(table(np.where(DRAW < 0.08, 88, SCORE.clip(None, 16))), "y", "age")
    assert "bounds=(None, 16),\n    step=1," in capsys.readouterr().out
    assert len(model.excluded) == (DRAW < 0.08).sum()


def test_ids_that_restart_are_refused_before_any_trial_fit():
    chicks = sg.datasets.chickweight()
    late = 0.1 * np.random.default_rng(0).random(len(chicks))
    chicks = chicks.assign(Chick=(chicks["Chick"].astype(int) - 1) % 10, Time=chicks["Time"] + late)
    chicks = chicks[chicks["Diet"].astype(int) > 1]
    with pytest.raises(sg.InputError, match="ids seem to restart in each Diet"):
        sg.auto_model(chicks, "weight", "Time", by="Diet", subject="Chick")
