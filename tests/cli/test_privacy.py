"""What a run passes on to others, and what it prints where the code page is not UTF-8."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import pandas as pd
import pytest
from growth_cases import chick_estimate

import bayes_srgca as sg
from bayes_srgca.cli import main

MODEL = """
formula = "y ~ sex + age + (1 | id)"
sigma = "1"
seed = 1
[data]
file = "visits.csv"
exclude = { id = ["Zoë-3", "Zoë-absent"] }
"""


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "chart"])
def test_no_file_of_a_run_quotes_an_id_or_a_fitted_row(tmp_path, monkeypatch, command):
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(40), 4)
    rows = pd.DataFrame({"id": [f"Zoë-{each}" for each in subject]})
    rows["sex"], rows["age"] = np.where(subject % 2, "f", "m"), np.tile([1, 2, 3, 4], 40)
    rows["y"] = (20 + rows["age"] + rng.normal(size=40)[subject] + rng.normal(0, 0.3, 160)).round(2)
    rows.loc[50, "y"], rows.loc[60, "id"], rows.loc[80, "sex"] = 237.719, "ZOË-15", "f"
    monkeypatch.chdir(tmp_path)
    rows.to_csv("visits.csv", index=False, encoding="cp1252")
    (tmp_path / "model.toml").write_text(MODEL, "utf-8")
    chart = ["visits.csv", "--y", "y", "--x", "age", "--by", "sex", "--subject", "id"]
    given = ["model.toml"] if command == "fit" else chart
    with redirect_stderr(io.StringIO()) as said:
        assert main([command, *given, "--quick", "--out", "out"]) == 0, said.getvalue()

    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    for warned in ("line 52", "differ only in case", "more than one sex", "read as cp1252"):
        assert warned in report
    for file in (tmp_path / "out").iterdir():
        content = file.read_bytes()
        assert not re.findall(rb"(?i).{0,80}zo(?:\xc3.|\\u00..)-", content)
        assert (b"237.719" in content) == (file.name == "excluded.csv")


@pytest.mark.slow
def test_results_and_help_print_where_sigma_cannot_be_encoded():
    checks = chick_estimate().check()
    assert "σ" in repr(checks)
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)) as stream:
        print(checks)
        print(sg.GrowthModel("σ ~ 年", {"σ": [1.0, 2.5, 2.9, 4.2], "年": [1, 2, 3, 4]}, "1"))
        for command in ("chart", "fit", "score", "study"):
            with pytest.raises(SystemExit):
                main([command, "--help"])
    printed = stream.buffer.getvalue().decode("cp1252")
    assert "sigma ~ \\u5e74" in printed and "beyond ±2" in printed
