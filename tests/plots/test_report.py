"""The HTML report: what leads it, and what it does without."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from check_cases import cross_section, cross_section_model

import bayes_srgca as sg
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.report.page import parameters, render
from bayes_srgca.cli.report.verdict import findings, headline
from bayes_srgca.modelfile import read_model_file


@cache
def posterior():
    return cross_section_model(cross_section(0, rows=150)).approximate(200, seed=1)


@cache
def quick_run():
    file = read_model_file(Path(__file__).parents[2] / "models" / "dutch_boys.toml")
    fit = posterior()
    made = {"chart.png": fit.plot_quantiles()}
    return Run(file, Path("/home/x/a.csv"), "all rows", fit, fit.check(), made=made)


@cache
def page():
    return re.sub(r'src="[^"]*"', "", render(quick_run(), {}))


def test_the_verdict_and_the_chart_come_before_the_machinery():
    parts = ["The chart fits its data.", "<img", 'id="verdict"', 'id="diagnostics"', "size ~ s("]
    places = [page().index(part) for part in parts]
    assert places == sorted(places)
    assert "/home/x" not in page()


def test_a_run_without_chains_or_a_bootstrap_says_so():
    assert "a quick approximation" in page()
    assert "R-hat" not in page()
    assert "No second method was run" in page()
    assert "comparison" not in page().lower()


def test_the_verdict_gives_the_shares_outside_the_outer_centiles():
    shares = posterior().calibration().query("group == 'all'")["share"].to_numpy()
    assert f"{shares[0]:.1%} lie below the 3rd centile, and {1 - shares[-1]:.1%} above" in page()


def test_the_centiles_are_tabulated_at_round_ages():
    section = page().split('id="centiles"')[1].split("</section>")[0]
    cells = np.array(re.findall(r"<td[^>]*>([^<]*)", section), dtype=float).reshape(-1, 6)
    assert cells[:, 0].tolist() == list(range(1, 10))
    expected = posterior().quantiles({"age": cells[:, 0]})["estimate"]
    np.testing.assert_allclose(cells[:, 1:].ravel(), expected, atol=0.0051)


@pytest.mark.parametrize(
    ("converged", "failed", "warnings", "words"),
    [
        (True, [], {"Dropped a row.": "Data"}, "but read the warnings"),
        (True, ["mean"], {}, "with care.*1 of 7 checks.*the middle curve"),
        (False, [], {}, "Do not rely on this chart"),
    ],
)
def test_the_headline_follows_the_worst_finding(converged, failed, warnings, words):
    run, state = quick_run(), posterior().state
    fit = sg.Posterior(replace(state, info=state.info | {"converged": converged}))
    checks = run.checks.assign(passed=~run.checks.index.isin(failed))
    assert re.search(words, headline(replace(run, posterior=fit, checks=checks), warnings))


def test_many_parameters_are_folded_away():
    data = cross_section(1, 320).assign(site=np.arange(320) % 16)
    fit = sg.GrowthModel("size ~ age * C(site)", data).approximate(draws=50, seed=1)
    section = "".join(parameters(replace(quick_run(), posterior=fit)))
    assert section.startswith("<details><summary>Show all 33 parameters")
    assert section.count("<tr>") == 34
    assert "<details>" not in page()


def test_the_verdict_quotes_the_ages_that_failed():
    run, checks = quick_run(), posterior().check()
    checks.failed_ages = pd.DataFrame({"start": [2], "end": [3], "verdict": ["0 of 90 lie above"]})
    found = "".join(findings(replace(run, checks=checks), posterior().calibration(), {}))
    assert re.search("Marked on the chart.*0 of 90 lie above", found)
    assert "Marked on the chart" not in page()
