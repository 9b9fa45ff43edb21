"""Simulation-based calibration of the conditional model, and of a deliberately wrong fit.

python benchmarks/calibration.py [DATASETS]
"""

import sys
from pathlib import Path

import numpy as np

import bayes_srgca as sg

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from calibration_ranks import calibrate

SUBJECTS, VISITS = 20, 5


def main(datasets: int) -> None:
    time = np.tile(np.linspace(0, 1, VISITS), SUBJECTS)
    # The response only lets the model be built; each data set replaces it.
    response = np.random.default_rng(0).normal(time)
    model = sg.GrowthModel(
        "y ~ s(t, 'increasing', df=2, degree=0) + (t | id)",
        {"id": np.arange(SUBJECTS).repeat(VISITS), "t": time, "y": response},
        sigma="s(conditional_mean, 'increasing', df=3, degree=1, boundary=(-3, 5))",
        priors=sg.Priors(beta=1, theta=0.5, random_sd=1),
    )
    passed = []
    for title, sigma_at in [
        ("The conditional model", None),
        ("σ taken at the marginal mean", "marginal_mean"),
    ]:
        table = calibrate(model, datasets, sigma_at=sigma_at, seed=1)
        print(f"{title}: {datasets} data sets, {table.attrs['divergent']} fits with a divergence")
        print(table.round(3), end="\n\n", flush=True)
        passed.append(table["uniform"].all())
    if passed != [True, False]:
        sys.exit("The right model must pass, and the wrong one must fail.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
