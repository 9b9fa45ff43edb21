"""Model files, as people write and save them."""

import random
import shutil
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from damage import damaged
from plot_cases import visits

import bayes_srgca as sg
from bayes_srgca.modelfile import read_model_file

ROOT = Path(__file__).parents[2]
EVERY_KEY = ROOT / "tests/data/every_key.toml"
TEXT = "# Länge in mm\nformula = 'Länge ~ days'\n\n[data]\nfile = 'scans/all.csv'\n"
SCANS = sg.datasets.simulated_pancreas().rename(columns={"length": "Länge"})


@pytest.fixture
def read(tmp_path):
    (tmp_path / "scans").mkdir()
    SCANS.to_csv(tmp_path / "scans/all.csv")

    def read(content, data=None):
        path = tmp_path / "model.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sg.read_model(path, data)

    return read


def test_the_case_studies_build():
    chicks = sg.read_model(ROOT / "models/chicks.toml")
    assert (len(chicks.data), chicks.data["Chick"].nunique()) == (566, 49)
    assert 24 not in set(chicks.data["Chick"])
    assert len(sg.read_model(ROOT / "models/simulated_pancreas.toml").data) == 44
    with pytest.warns(sg.DataWarning, match="Dropped 46 of 748"):
        sg.read_model(ROOT / "models/dutch_boys.toml")


def test_every_key_has_its_effect(read, tmp_path):
    rows = [
        f"{at};A;{days // 7}+{days % 7};{length:.3f}".replace(".", ",")
        for at, days, length in SCANS.itertuples()
    ]
    lines = ["id;site;ga;Länge", "-;-;weeks;mm", *rows, "007;A;20+0;1", "50;B;20+0;1"]
    (tmp_path / "scans/all.csv").write_text("\n".join([*lines, "51;A;20+0;-99"]), "cp1252")
    path = shutil.copy(EVERY_KEY, tmp_path)
    with pytest.warns(sg.DataWarning, match="Dropped 1 of 45"):
        model = sg.read_model(path)
    assert model.data[["ga", "Länge"]].to_numpy().tolist() == SCANS.to_numpy().tolist()
    assert model.sigma == "s(ga, 'increasing', df=1, degree=0)"
    assert model.priors == sg.Priors(beta=50, theta=2.5, random_sd=1)
    file = read_model_file(path)
    assert file.sampling == {"draws": 500, "tune": 600, "chains": 2, "target_accept": 0.95}
    assert (file.seed, file.replicates, file.method, file.probs) == (5, 200, "ml", [0.1, 0.5, 0.9])


def test_the_keys_of_a_study_give_the_model_of_the_same_arguments(tmp_path):
    table = visits().assign(flag=["<", ""] * 4 + [""] * 232)
    table.to_csv(tmp_path / "visits.csv", index=False)
    path = shutil.copy(EVERY_KEY.with_name("study_keys.toml"), tmp_path)
    survey = {"weights": "wt", "cluster": "psu", "strata": "stratum"}
    options = {"censored": "flag", "bounds": (0, None), "step": 0.001, "site": "site"}
    assert repr(sg.read_model(path)) == repr(sg.GrowthModel("y ~ age", table, **options, **survey))
    assert read_model_file(path).yscale == "log"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('bounds = [0, "none"]', "An open end is inf"),
        ("bounds = 680", "two numbers"),
        ("bounds = [9, 1]", "lower one first"),
        ('step = "1"', "step must be a number"),
        ("weights = 2", "weights must be text"),
        ('[chart]\nyscale = "logs"', "Did you mean 'log'"),
    ],
)
def test_a_wrong_value_for_a_study_is_explained(read, line, words):
    with pytest.raises(sg.InputError, match=f"model.toml.*{words}"):
        read(f"formula = 'Länge ~ days'\n{line}")


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode("cp1252"),
        TEXT.replace("/", "\\"),
        TEXT.replace("ä", "a\u0308"),
    ],
    ids=["byte-order mark", "UTF-16", "code page", "backslash", "decomposed accent"],
)
def test_saved_forms_give_the_same_model(read, content):
    pd.testing.assert_frame_equal(read(content).data, read(TEXT).data)


def test_family_and_labels_pass_on_and_the_method_follows_the_model(read, tmp_path):
    model = read(f"family = 'flexible'\n{TEXT}[chart]\nxlabel = 'Age (days)'")
    file = read_model_file(tmp_path / "model.toml")
    assert (file.method, file.xlabel, file.ylabel) == (None, "Age (days)", None)
    direct = sg.GrowthModel("Länge ~ days", SCANS, family="flexible")
    with pytest.warns(sg.DataWarning, match="44 rows are too few"):
        pd.testing.assert_frame_equal(model.fit(file.method).summary(), direct.fit("ml").summary())


def test_another_data_file_replaces_the_named_one(read, tmp_path):
    SCANS.head(30).to_excel(tmp_path / "other.xlsx")
    assert len(read(TEXT, tmp_path / "other.xlsx").data) == 30
    assert len(read("formula = 'Länge ~ days'", tmp_path / "other.xlsx").data) == 30


def test_an_exclusion_that_matches_no_row_warns(read):
    with pytest.warns(sg.DataWarning, match="excludes days 1, but no row"):
        model = read(TEXT + f"exclude = {{ days = [1, '{SCANS['days'][0]}'] }}")
    assert len(model.data) == (SCANS["days"] != SCANS["days"][0]).sum()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sigam = '1'\n" + TEXT, "'sigam' is unknown. Did you mean 'sigma'"),
        (TEXT + "[prior]\nbeta = 1", "'prior' is unknown. Did you mean 'priors'"),
        (TEXT + "[sampling]\ndraw = 1", r"'draw' under \[sampling\] .* mean 'draws'"),
        (TEXT + "sigma = '1'", "'sigma' belongs at the top"),
        ("draws = 10\n" + TEXT, r"'draws' belongs under \[sampling\]"),
        ("formula = 'y ~ x'\ndata = 'a.csv'", r"write \[data\]"),
        ("", "no formula"),
        ("formula = 'y ~ x'", "names no data"),
        ("sigma = 1\n" + TEXT, "sigma must be text"),
        ("seed = 1.5\n" + TEXT, "seed must be a whole number"),
        ("time = 'day'\n" + TEXT, "Did you mean 'days'"),
        ("formula = “y ~ x”", "line 1.*curly"),
        ("formula = y ~ x", "needs quotation marks"),
        ("formula <- 'y ~ x'", "name = value"),
        (TEXT + "[priors]\nbeta = 1,5\n", "decimal mark is a point"),
        (TEXT + "[priors]\nbeta = -1", "prior scale beta"),
        (TEXT.replace("'scans/all.csv'", r'"C:\scans\all.csv"'), "line 5.*forward slashes"),
        (TEXT.replace("'scans/all.csv'", r'"scans\new.csv"'), "forward slashes"),
        (TEXT.replace("all", "none"), r"none\.csv\. There is no such file"),
        (TEXT + "dataset = 'chickweight'", "both file and dataset"),
        ("formula = 'y ~ x'\n[data]\ndataset = 'chickweigt'", "Did you mean 'chickweight'"),
        (TEXT + "exclude = [24]", "exclude must give columns"),
        (TEXT + "exclude = { day = 1 }", "exclude.*Did you mean 'days'"),
        (TEXT + "[bootstrap]\nmethod = 'reml'", "method cannot be 'reml'"),
        (TEXT + "[bootstrap]\nn = 1", "n must be a whole number"),
        (TEXT + "[chart]\nprobs = [3, 97]", "write 0.97"),
        (TEXT + f"[chart]\nprobs = [{2**63}]", "64 bits"),
        pytest.param("a = " + "[" * 5000, "nested", id="deep"),
        pytest.param("a." * 5000 + "a = 1", "100 dots", id="dotted"),
        pytest.param("#" * 1_000_001, "limit of 1 MB", id="large"),
    ],
)
def test_a_mistake_is_named(read, content, message):
    with pytest.raises(sg.InputError, match=message):
        read(content)


def test_a_column_per_visit_is_shown_how_to_reshape(read, tmp_path):
    (tmp_path / "scans/all.csv").write_text("id,day0,day2,day4\na,1,2,3\nb,2,3,5\n")
    with pytest.raises(sg.InputError, match=r"column per visit.*wide="):
        read(TEXT)


@pytest.mark.parametrize("age", ["32+4", "32w4d"])
def test_weeks_and_days_as_time_name_the_converter_and_the_line(read, tmp_path, age):
    (tmp_path / "scans/all.csv").write_text(f"Scans\ndays,Länge\n{age},1\n33+1,2\n", "utf-8")
    with pytest.raises(sg.InputError, match=r"'days'.*line 3.*gestational_days"):
        read(TEXT)


@pytest.mark.slow
def test_a_damaged_model_file_is_read_or_refused(tmp_path):
    rng, path, read = random.Random(1), tmp_path / "model.toml", 0
    for _ in range(1000):
        path.write_bytes(damaged(EVERY_KEY.read_bytes(), rng))
        with suppress(sg.InputError):
            read += read_model_file(path).replicates > 0
    assert 0 < read < 1000
