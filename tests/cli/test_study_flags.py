"""``srgca chart`` with limits, scores, covariates, surveys and sites, on simulated visits."""

import html
import io
import re
import tomllib
from contextlib import redirect_stderr

import numpy as np
import pandas as pd
import pytest
from plot_cases import LIMIT, visits, with_limit

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.cli.output import write_folder
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of

DATA = visits(subjects=45)
SURVEY = ["--weights", "wt", "--cluster", "psu", "--strata", "stratum"]


def srgca(*arguments):
    with redirect_stderr(io.StringIO()) as said:
        assert main(list(map(str, arguments))) == 0, said.getvalue()
    return said.getvalue()


def chart(folder, table, *flags):
    """Return the fit, the report's text and the messages, once the model file has been checked."""
    table.to_csv(folder / "rows.csv", index=False)
    columns = ["--y", "y", "--x", "age", "--seed", 1, "--quick"]
    said = srgca("chart", folder / "rows.csv", *columns, *flags, "--out", folder)
    with recording(quiet=True):
        fit, rebuilt = sg.load(folder / "fit.nc"), sg.read_model(folder / "model.toml")
    assert problem_of(rebuilt).spec == fit.state.spec
    pd.testing.assert_frame_equal(rebuilt.data, fit.with_data(rebuilt.data).data, check_like=True)
    report = html.unescape(re.sub(r"<[^>]*>", " ", (folder / "report.html").read_text("utf-8")))
    return fit, report, said


def settings(folder):
    return tomllib.loads((folder / "model.toml").read_text("utf-8"))


@pytest.mark.slow
def test_a_censored_survey_at_several_sites_with_covariates(tmp_path):
    flags = ["--covariate", "height", "--covariate", "sex", "--site", "site", "--yscale", "log"]
    fit, report, said = chart(tmp_path, with_limit(DATA), *flags, *SURVEY)
    written = settings(tmp_path)
    assert "censored" not in written and written["chart"] == {"yscale": "log"}
    assert [written[key] for key in ("weights", "cluster", "strata", "site")] == [
        *SURVEY[1::2],
        "site",
    ]
    assert "height" in written["formula"] and "sex" in written["formula"]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sites.csv"), fit.site_effects())
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "chart.png",
        "covariate_height.png",
        "sites.png",
    }
    effective = DATA["wt"].sum() ** 2 / (DATA["wt"] ** 2).sum()
    for words in (
        f"{(DATA['y'] < LIMIT).sum()} of 180 rows are censored",
        "Below the limit of 2 the curves are dotted",
        "† marks a value beyond the limit",
        f"effective sample size {effective:.0f}",
        "the typical height for each age and the typical site",
        f"{fit.site_effects()['shift'].iloc[-1]:.2f}",
        "covariate_height.png",
    ):
        assert words in report
    assert re.search("An LMS table cannot hold.*limit of 2.*height.*sites", said)


@pytest.mark.slow
def test_a_score_gets_a_norm_table(tmp_path):
    write_folder(tmp_path, {"covariate_height.png": b"earlier"})
    scores = DATA.assign(y=(3 * DATA["y"]).round().clip(upper=25), age=DATA["age"].round())
    fit, report, said = chart(tmp_path, scores[:48], "--bounds", "none", 25, "--step", 1)
    assert (settings(tmp_path)["bounds"], settings(tmp_path)["step"]) == ([-np.inf, 25], 1)
    norms = pd.read_csv(tmp_path / "norms.csv")
    pd.testing.assert_frame_equal(norms, fit.norm_table(), check_dtype=False)
    assert "norms.csv" in report and "lie on the upper bound" in report
    assert re.search("An LMS table cannot hold.*bounds.*step", said)
    assert "An earlier run left covariate_height.png" in said


@pytest.mark.slow
@pytest.mark.parametrize("survey", ["", 'weights = "wt"'])
def test_sites_are_sampled_and_bootstrapped_unless_in_a_survey(tmp_path, survey):
    flagged = DATA.assign(y=DATA["y"].clip(LIMIT), flag=np.where(DATA["y"] < LIMIT, "left", "none"))
    flagged.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.toml").write_text(
        f'formula = "log(y) ~ age"\ncensored = "flag"\nsite = "site"\n{survey}\nseed = 1\n'
        '[data]\nfile = "rows.csv"\n[sampling]\ndraws = 100\ntune = 200\nchains = 2\n'
        "[bootstrap]\nn = 20\n"
    )
    said = srgca("fit", tmp_path / "model.toml", "--out", tmp_path / "out")
    if survey:
        assert "has no bootstrap" in said and not (tmp_path / "out/comparison.csv").exists()
    else:
        compared = pd.read_csv(tmp_path / "out/comparison.csv").query("quantity == 'quantile'")
        assert compared["difference_ses"].abs().max() < 1
    srgca("score", tmp_path / "out/fit.nc", tmp_path / "rows.csv", "--out", tmp_path / "z.csv")
    assert pd.read_csv(tmp_path / "z.csv")["censored"].tolist() == flagged["flag"].tolist()


@pytest.mark.parametrize(
    ("cell", "flags", "words"),
    [
        ("ND", [], "line 5 has 'ND'.*write the limit's number"),
        ("<LOD", [], "line 5 has '<LOD'.*write the limit's number"),
        ("99", ["--bounds", "0", "50", "--outliers", "keep"], "bounds=.*line 5"),
        ("3", ["--bounds", "5", "-5"], "lower one first"),
        ("3", ["--censored", "sex"], "which side"),
        ("3", ["--covariate", "heigth"], "Did you mean 'height'"),
    ],
)
def test_an_input_error_names_its_cause(tmp_path, capsys, cell, flags, words):
    table = DATA.head(19).astype({"y": object})
    table.loc[3, "y"] = cell
    table.to_csv(tmp_path / "rows.csv", index=False)
    columns = ["--y", "y", "--x", "age", "--out", str(tmp_path / "out")]
    assert main(["chart", str(tmp_path / "rows.csv"), *columns, *flags]) == 1
    assert re.search(words, capsys.readouterr().err) and not (tmp_path / "out").exists()
