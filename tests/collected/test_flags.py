"""Flags of 0 and 1, cells that stand in for a limit, flags on a grid, and stored numbers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.design.flagged import stand_in
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of

KEPT = Path(__file__).parents[1] / "saved" / "flags3"
EXPECTED = json.loads((KEPT / "expected.json").read_text())
LIMIT, SAS_ZERO = 0.25, 5.397605346934028e-79


def lab(rows=300, limit=LIMIT, seed=0):
    rng = np.random.default_rng(seed)
    t = rng.uniform(2, 18, rows)
    true = rng.lognormal(-1.5 + 0.08 * t, 0.8).round(3)
    return pd.DataFrame({"t": t, "y": np.maximum(true, limit), "lod": limit, "nd": true < limit})


def model(data, **options):
    return sg.GrowthModel("log(y) ~ t", data, censored="nd", **options)


def assert_is_the_tobit(found, data):
    """Hold a model's likelihood against the closed form for the table `data` from `lab`."""
    truth = stats.lognorm(0.8, scale=np.exp(-1.5 + 0.08 * data["t"]))
    terms = np.where(data["nd"], truth.logcdf(data["y"]), truth.logpdf(data["y"]))
    assert found.loglik([-1.5, 0.08], [0.8]) == pytest.approx(terms.sum())


BINARY = {
    "bool": lambda nd: nd,
    "int": lambda nd: 1 * nd,
    "nullable": lambda nd: nd.astype("boolean").where(nd),
    "text": lambda nd: np.where(nd, "TRUE", "FALSE"),
    "yes": lambda nd: np.where(nd, "Yes", "No"),
    "sas": lambda nd: np.where(nd, 1, SAS_ZERO),
}


@pytest.mark.parametrize("kind", BINARY)
def test_flags_of_two_values_need_their_side(kind):
    data = lab(limit=np.resize([0.02, 0.3], 300))
    coded = data.assign(nd=BINARY[kind](data["nd"]))
    with pytest.raises(sg.InputError, match=r"censoring='left'.*censoring='right'"):
        model(coded)
    assert_is_the_tobit(model(coded, censoring="left"), data)


def test_the_side_and_the_limit_hold_for_new_rows_and_in_a_saved_fit(tmp_path):
    data = lab()
    model(data.assign(y=data["y"].mask(data["nd"])), censoring="left", limit="lod").fit().save(
        tmp_path / "fit.nc"
    )
    fit = sg.load(tmp_path / "fit.nc")
    a, b, sd = fit.summary()["estimate"]
    new = {"t": 5.0, "y": [None, "ND", 0, "<0.1", 0.4, ">9"], "nd": [1, 1, 1, 1, 0, 0]}
    scores = fit.zscores(new | {"lod": [0.25, 0.5, 0.3, 0.25, 0.25, 0.25]})
    expected = (np.log([0.25, 0.5, 0.3, 0.1, 0.4, 9]) - a - 5 * b) / sd
    np.testing.assert_allclose(scores["z"], expected)
    assert scores["censored"].tolist() == ["left"] * 4 + ["none", "right"]
    with pytest.raises(sg.InputError, match="no column 'lod'"):
        fit.zscores(new)


def test_new_rows_cannot_bring_ones_of_no_known_side():
    fit = model(lab().assign(nd=lambda rows: -1 * rows["nd"])).fit()
    with pytest.raises(sg.InputError, match="write 'left' or 'right'"):
        fit.zscores({"t": 5.0, "y": LIMIT, "nd": 1})
    with pytest.warns(sg.DataWarning, match="1/√2 of the fit's limit"):
        fit.zscores({"t": 5.0, "y": LIMIT / 2, "nd": -1})


@pytest.mark.parametrize("fill", [0, LIMIT / 2, LIMIT / 2**0.5, -9, np.nan, "ND", "<LOD"])
def test_a_stand_in_is_refused_until_the_limit_is_given(fill):
    data = lab()
    filled = data.assign(y=data["y"].astype(object).mask(data["nd"], fill).infer_objects())
    with pytest.raises(sg.InputError, match="limit="):
        model(filled, censoring="left")
    for limit in (LIMIT, "lod"):
        assert_is_the_tobit(model(filled, censoring="left", limit=limit), data)


def test_an_upper_limit_is_asked_for_and_used_likewise():
    data = lab().assign(nd=lambda r: np.where(r["y"] > 1, ">", ""), y=lambda r: r["y"].clip(0, 1))
    coded = data.assign(y=data["y"].mask(data["nd"] == ">", 999))
    with pytest.raises(sg.InputError, match="999, well above the greatest"):
        model(coded)
    at = [-1.5, 0.08], [0.8]
    assert model(coded, limit=1).loglik(*at) == model(data).loglik(*at)


@pytest.mark.parametrize("rows", [30, 100, 1000])
@pytest.mark.parametrize("limit", [0.05, LIMIT, 1.0])
def test_a_true_limit_is_seldom_taken_for_a_stand_in(rows, limit):
    rng = np.random.default_rng(0)
    true = rng.lognormal(-0.7, 0.9, (500, rows))
    found = [stand_in(np.maximum(each, limit), -1.0 * (each < limit)) for each in true]
    assert sum(map(bool, found)) <= stats.binom.ppf(0.999, 500, 0.01)


def test_a_models_own_rows_read_back_as_they_were():
    data = lab().astype({"y": object})
    data.loc[data["nd"], "y"] = None
    data.loc[[0, 1], ["y", "nd"]] = [[">3", False], ["<0.1", True]]
    built = model(data, censoring="left", limit=LIMIT)
    fit = built.fit()
    assert fit.log_density(built.data).sum() == pytest.approx(fit.log_density(data).sum())
    assert fit.zscores(built.data[:1])["censored"].item() == "right"
    assert "1 right-censored" in repr(fit)


SCORES = pd.DataFrame({"y": [5, 5, 5, 6, 6, 7, 8, 9, 6, 7, 10, 8]}).eval("nd = -1 * (y == 5)")


def test_a_left_flag_on_a_grid_matches_survreg():
    # survival 3.8-12: survreg(Surv(ifelse(y == 5, NA, y - 0.5), y + 0.5, type = "interval2") ~ 1)
    built = sg.GrowthModel("y ~ 1", SCORES, censored="nd", step=1)
    assert built.loglik([6.67262775], [1.800819351]) == pytest.approx(-20.993817519)


@pytest.mark.parametrize(
    ("cell", "flag", "censoring", "end"),
    [
        *[(5, flag, None, -5.5) for flag in (-1, "left", "<=", "≤")],
        *[(5, flag, None, 5.5) for flag in ("right", ">")],
        (5, "<", None, -4.5),
        (5, "≥", None, 4.5),
        ("<5", -1, None, -4.5),
        ("≤5", 0, None, -5.5),
        (5, 1, "left", -5.5),
        (5, 1, "<", -4.5),
        (5, 1, "right", 5.5),
        (5, 1, ">=", 4.5),
        (11, -1, None, -11.5),
        (">0", 0, None, 0.5),
    ],
)
def test_what_each_flag_means_on_a_grid(cell, flag, censoring, end):
    options = {"censoring": censoring, "step": 1, "bounds": (0, 12)}
    fit = sg.GrowthModel("y ~ 1", SCORES, censored="nd", **options).fit()
    normal = stats.norm(*fit.summary()["estimate"])
    expected = normal.logcdf(-end) if end < 0 else normal.logsf(end)
    assert fit.log_density({"y": cell, "nd": flag}).item() == pytest.approx(expected)


def test_rows_that_belie_the_reading_of_their_flags_are_reported():
    true = np.random.default_rng(0).normal(6, 3, 600).round()
    low = {"y": true.clip(5), "nd": -1 * (true < 5)}
    high = {"y": true.clip(None, 8), "nd": 1 * (true >= 8)}
    for rows, given, advised in ((low, None, "<"), (high, "right", ">=")):
        with pytest.warns(sg.DataWarning, match=f"give censoring='{advised}'"):
            sg.GrowthModel("y ~ 1", rows, censored="nd", censoring=given, step=1)
        fit = sg.GrowthModel("y ~ 1", rows, censored="nd", censoring=advised, step=1).fit()
        np.testing.assert_allclose(fit.summary()["estimate"], [true.mean(), true.std()], atol=0.2)


def test_a_new_value_between_two_steps_is_scored():
    fit = sg.GrowthModel("y ~ 1", SCORES, step=1).fit()
    normal, y = stats.norm(*fit.summary()["estimate"]), np.array([6, 6.3, 7])
    ends = normal.cdf([y - 0.5, y + 0.5])
    np.testing.assert_allclose(fit.zscores({"y": y})["centile"], 100 * ends.mean(axis=0))
    np.testing.assert_allclose(fit.log_density({"y": y}), np.log(ends[1] - ends[0]))


@pytest.mark.parametrize("floor", [0.3, 0.12])
@pytest.mark.parametrize("types", [["float32"], ["Float32"], ["float32", "float64"]])
def test_a_floor_in_single_precision_is_on_its_bound(floor, types):
    data = stored = lab(limit=floor).assign(nd=lambda rows: rows["y"] == floor)
    for each in types:
        stored = stored.astype({"y": each})
    for bound in (floor, np.float32(floor)):
        assert_is_the_tobit(sg.GrowthModel("log(y) ~ t", stored, bounds=(bound, None)), data)


def test_the_zeros_of_sas_are_zeros():
    data = lab().eval("y = y * ~nd").assign(w=np.resize([1.0, 2, 0], 300), g=np.resize([0, 1], 300))
    fits = [
        sg.GrowthModel("y ~ t + C(g)", rows, weights="w", bounds=(0, None)).fit()
        for rows in (data, data.replace(0, SAS_ZERO))
    ]
    pd.testing.assert_frame_equal(*(fit.summary() for fit in fits))
    assert len(fits[1].data) == 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": "nd", "censoring": "below"}, "censoring cannot be 'below'"),
        ({"limit": 0.25}, "limit= is for flagged rows"),
        ({"censored": "nd", "limit": np.nan}, "limit must be a number or"),
        ({"censored": "nd", "censoring": "left", "limit": "LOD"}, "no column 'LOD'"),
        ({"censored": "nd", "censoring": "left", "limit": "none"}, "no limit in 'y' or in 'none'"),
        ({"censored": "both", "censoring": "left"}, "both −1 and 1"),
        ({"censored": "detected", "censoring": "left"}, "only 1 distinct"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    data = lab().eval("detected = ~nd").assign(none=np.nan, both=np.resize([-1, 0, 1], 300))
    with pytest.raises(sg.InputError, match=message):
        sg.GrowthModel("y ~ t", data, **options)


def test_ones_at_the_wrong_end_are_reported():
    with pytest.warns(sg.DataWarning, match="among the lowest"):
        model(lab(), censoring="right")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_of_format_3_keeps_its_numbers(name):
    fit, expected = sg.load(KEPT / f"{name}.nc"), EXPECTED[name]
    with recording(quiet=True):  # a subgroup's ages do not span all rows'
        z = fit.zscores(pd.read_csv(KEPT / "rows.csv")[:30])["z"]
    np.testing.assert_allclose(z, expected["z"])
    assert fit.mean({"t": 2}).iloc[0, -4:].fillna(0).tolist() == pytest.approx(expected["bands"])
    assert fit.log_density().sum() == pytest.approx(expected["log_density"])


@pytest.fixture
def read(tmp_path):
    shutil.copy(KEPT / "rows.csv", tmp_path)

    def read(text, rows=None):
        if rows is not None:
            rows.to_csv(tmp_path / "rows.csv", index=False)
        (tmp_path / "model.toml").write_text(
            text + '\n[data]\nfile = "rows.csv"' * ("[data]" not in text)
        )
        return sg.read_model(tmp_path / "model.toml")

    return read


@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("name", ["ones", "steps"])
def test_an_earlier_model_file_keeps_its_meaning(read, name, by_hand):
    """The files of `srgca chart` begin with a comment. Without it, the rows settle the reading."""
    built = read((KEPT / f"{name}.toml").read_text().split("\n", by_hand)[-1])
    # Knots and priors of df='auto' may change between releases, and the rows' intervals may not.
    kept = sg.load(KEPT / f"{name}.nc")
    found, expected = (each.design.observations for each in (problem_of(built), kept.state.rows))
    assert (found.censored == expected.censored).all() and found.censored.any()
    for end in ("low", "high"):
        np.testing.assert_allclose(
            found.scale.inverse(getattr(found, end)).clip(1),
            getattr(expected, end).clip(1, found.scale.inverse(np.inf)),
        )


def test_a_model_file_does_not_guess_the_side(read):
    data = lab().assign(nd=lambda rows: 1 * rows["nd"])
    text = 'formula = "log(y) ~ t"\ncensored = "nd"\n'
    for start in ("", "# Chosen by srgca chart\nversion = 2\n"):
        with pytest.raises(sg.InputError, match="censoring='left'"):
            read(start + text, data)
    with pytest.warns(sg.DataWarning) as caught:
        read("# Chosen by srgca chart\n" + text)
    assert "as when it was written" in str(caught[0].message)
    for limit in ("0.25", '"lod"'):
        built = read(f'{text}censoring = "left"\nlimit = {limit}', data.eval("y = y * (1 - nd)"))
        assert_is_the_tobit(built, data)
