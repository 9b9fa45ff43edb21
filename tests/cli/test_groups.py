"""The command's comparison of groups of subjects."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.cli.report.groups import compare_groups


def animals():
    rng, who = np.random.default_rng(0), np.arange(24).repeat(6)
    rows = pd.DataFrame({"id": [f"pig{k}" for k in who], "week": np.tile(np.arange(6.0), 24)})
    rows = rows.assign(dose=who % 2 * 10, pen=np.where(who < 12, "<i>", "=b"))
    noise = rng.normal(size=24)[who] + rng.normal(0, 0.5, len(who))
    return rows.assign(y=30 + rows["week"] * (3 + rows["dose"] / 5) + noise)


@pytest.mark.slow
def test_a_factorial_chart_compares_its_groups(tmp_path):
    animals().to_csv(tmp_path / "pigs.csv", index=False)
    flags = "--y y --x week --by dose --by pen --subject id --scale identity --quick --seed 1"
    assert main(["chart", str(tmp_path / "pigs.csv"), *flags.split(), "--out", str(tmp_path)]) == 0
    fit, page = sg.load(tmp_path / "fit.nc"), (tmp_path / "report.html").read_text("utf-8")
    contrasts, traits = (pd.read_csv(tmp_path / f"{n}.csv") for n in ("contrasts", "traits"))
    expected = fit.contrast("dose", simultaneous=True, average=True)
    assert_allclose(contrasts.query("contrast == 'dose'")["lower"], expected["lower"], rtol=1e-5)
    gains = traits.query("trait == 'gain'")
    assert gains["contrast"].fillna("").tolist() == ["", "", "", "", "dose", "pen"]
    assert (abs(gains["estimate"] - [15, 15, 25, 25, 10, 0]) < 4 * gains["se"]).all()
    assert re.search(r"10 lies above 0 from week [\d.]+ to 5\.", page)
    assert "=b does not clearly differ from &lt;i&gt;" in page and "<i>" not in page
    assert not re.search("(^|,)=b", (tmp_path / "traits.csv").read_text("utf-8"), re.MULTILINE)


def test_groups_that_share_no_time_are_not_compared():
    rows = animals().assign(week=lambda rows: rows["week"] + rows["dose"])
    fit = sg.GrowthModel("y ~ C(dose) * week + (1 | id)", rows).approximate(100, seed=1)
    with pytest.warns(sg.FitWarning, match="not compared.*common range"):
        assert compare_groups(fit, 0.95, None) == ([], {})
