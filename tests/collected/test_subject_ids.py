"""Ids that restart in each group are refused; subjects who truly change their level are not."""

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg
from bayes_srgca.errors import recording

FORMULA = "weight ~ C(Diet) * Time + (1 | Chick)"


def renumbered_chicks(jitter=0.1):
    chicks = sg.datasets.chickweight()
    number = chicks["Chick"].astype(int)
    number -= number.groupby(chicks["Diet"], observed=True).transform("min") - 1
    late = jitter * np.random.default_rng(0).random(len(chicks))
    return chicks.assign(Chick=number, Time=chicks["Time"] + late)


def study(kind, seed, subjects=12, visits=6):
    """Two levels `g` for each id: two animals, two eyes, two periods, or a state at each visit."""
    rng = np.random.default_rng(seed)
    who, g, t = (each.ravel() for each in np.indices((subjects, 2, visits)))
    shared, own = {"joined": (0, 2), "eyes": (2, 0.5)}.get(kind, (2, 0))
    level = rng.normal(0, shared, subjects)[who] + rng.normal(0, own, (subjects, 2))[who, g]
    if kind in ("crossover", "state"):
        t = t + visits * g
        g = (g + who) % 2 if kind == "crossover" else rng.integers(2, size=len(t))
        level += rng.normal(0, 0.5, (subjects, 2 * visits)).cumsum(axis=1).ravel()
    y = 10 + t + g + level + rng.normal(size=len(t))
    return pd.DataFrame({"y": y, "t": t + rng.uniform(0, 0.1, len(t)), "g": g, "id": who})


def is_refused(data):
    try:
        with recording(quiet=True):
            sg.GrowthModel("y ~ t + C(g) + (1 | id)", data)
    except sg.InputError as error:
        return "ids seem to restart in each g" in str(error)
    return False


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("weight ~ I(Diet) * Time + (1 | Chick)", {}),
        ("weight ~ s(Time, 'increasing', by=Diet)", {"correlation": "car1(Time | Chick)"}),
        ("weight ~ Time + (1 | Chick)", {"site": "Diet"}),
    ],
)
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_chicks_that_are_numbered_within_their_diet_are_refused(formula, options, jitter):
    refusal = pytest.raises(sg.InputError, match="10 of 20 subjects have more than one Diet")
    with recording(quiet=True), refusal:
        sg.GrowthModel(formula, renumbered_chicks(jitter), **options)


def test_the_cure_gives_the_fit_of_the_true_ids():
    data = renumbered_chicks(0)
    with pytest.raises(sg.InputError) as caught:
        sg.GrowthModel(FORMULA, data)
    assert "data['Chick'] = data['Diet'].astype(str) + ' ' + data['Chick'].astype(str)" in str(
        caught.value
    )
    data["Chick"] = data["Diet"].astype(str) + " " + data["Chick"].astype(str)
    with recording(quiet=True):
        found, true = (
            sg.GrowthModel(FORMULA, each).fit("ml") for each in (data, sg.datasets.chickweight())
        )
    assert found.aic == pytest.approx(true.aic)


def test_a_random_effect_of_the_level_says_that_subjects_change_it():
    with recording(quiet=True) as messages:
        sg.GrowthModel("weight ~ C(Diet) * Time + (1 + C(Diet) | Chick)", renumbered_chicks())
    assert not messages


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [("joined", 33, 40), ("eyes", 0, 1), ("crossover", 0, 0), ("state", 0, 1)],
)
def test_joined_subjects_are_told_from_those_who_change_their_level(kind, least, most):
    assert least <= sum(is_refused(study(kind, seed)) for seed in range(40)) <= most
