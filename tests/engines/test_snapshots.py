"""Each kind of model gives the density, gradient and centiles that it gave when they were recorded.

These are our own numbers, so they show only that a redesign changed nothing. To record them anew
after a change of the model, run this file.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg
from bayes_srgca.engines.ml.stages import objectives
from bayes_srgca.model import problem_of

FILE = Path(__file__).with_name("snapshots.json")
LEARNT, FIXED = "s(t, 'free', df='auto')", "s(t, 'increasing', df=3)"
KINDS = {
    "column": (f"y ~ {FIXED} + (t | id)", {"sigma": FIXED}),
    "marginal": (f"y ~ {FIXED} + (1 | id)", {"sigma": "s(marginal_mean, 'increasing', df=2)"}),
    "conditional": ("y ~ t + (1 | id)", {"sigma": "s(conditional_mean, 'increasing', df=2)"}),
    "lms": (f"y ~ {LEARNT}", {"sigma": LEARNT, "family": "lms"}),
    "flexible": (
        "log(y) ~ C(sex) + s(t, 'increasing', df='auto', by=sex)",
        {"sigma": f"{LEARNT} + C(sex)", "family": "flexible", "skew": LEARNT},
    ),
    "process": ("y ~ t", {"correlation": "car1(t | id, nugget=True)"}),
    "clock": (f"y ~ {LEARNT}", {"correlation": "matern(t | id, nugget=True, clock=True)"}),
    "staged": ("y ~ t", {"correlation": "car1(t | id, lasting=True, staged=True)"}),
    "rounded": ("score ~ t + (1 | id)", {"step": 1}),
    "rounded process": ("score ~ t", {"step": 1, "correlation": "car1(t | id)"}),
    "sites": (f"y ~ {LEARNT}", {"site": "site"}),
    "survey": (f"y ~ {LEARNT}", {"weights": "w", "cluster": "id"}),
}


def simulated():
    rng, subject = np.random.default_rng(0), np.arange(40).repeat(5)
    t, walk = np.sort(rng.uniform(0, 4, (40, 5))).ravel(), rng.normal(size=(40, 5)).cumsum(axis=1)
    noise = walk.ravel() / 2 + rng.normal(size=40)[subject] + rng.normal(0, 0.5 + t / 4)
    y = 20 + 8 * np.sqrt(t + 0.5) + noise
    labels = {"id": subject, "sex": subject % 2, "site": subject % 5, "w": 1 + subject % 3}
    return pd.DataFrame({"t": t, "y": y, "score": y.round(), **labels})


def snapshot(kind):
    formula, arguments = KINDS[kind]
    with warnings.catch_warnings(action="ignore"):
        model = sg.GrowthModel(formula, simulated(), **arguments)
        fit = model.fit("ml")
    centiles = fit.quantiles({"t": [0.5, 3.0], "sex": [0, 1]}, [0.03, 0.5, 0.97])["estimate"]
    # A point that does not depend on where the search stopped, nor on the signs of its axes
    draw = fit.draws.map(lambda values: values * 0 + 0.3)
    draw.beta[0, 0] = 3.0 if formula.startswith("log") else 28.0
    draw.random_cov[0] += 0.2 * np.eye(len(draw.random_cov[0]))
    objective = objectives(problem_of(model).design, draw)[-1]
    value, gradient = objective.evaluate(objective.pack(draw))
    found = {"loglik": fit.loglik, "centiles": centiles.tolist()}
    return found | {"density": value, "gradient": np.abs(gradient).tolist()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_results_are_as_recorded(kind):
    found, recorded = snapshot(kind), json.loads(FILE.read_text())[kind]
    assert found["density"] == pytest.approx(recorded["density"], rel=1e-7)
    assert found["gradient"] == pytest.approx(recorded["gradient"], rel=1e-5, abs=1e-5)
    assert found["loglik"] == pytest.approx(recorded["loglik"], abs=0.05)
    assert found["centiles"] == pytest.approx(recorded["centiles"], abs=0.02)


if __name__ == "__main__":
    lines = [f"{json.dumps(kind)}: {json.dumps(snapshot(kind))}" for kind in KINDS]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
