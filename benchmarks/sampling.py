"""Effective draws a second for the conditional chick model, against a plain PyMC model.

    python benchmarks/sampling.py

Each side runs in a new process with empty caches, on one core, with the same fixed priors and
4 chains of 1,000 + 1,000 draws. Times are CPU seconds, those of a C compiler included. The default
priors, which learn their scales, are timed too.
"""

import json
import os
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np

import bayes_srgca as sg
from bayes_srgca.engines.bayes.chains import rhat_and_ess
from bayes_srgca.model import problem_of

PRIORS = sg.Priors(beta=178, theta=12, random_sd=10)


def chick_model(priors: sg.Priors | None = PRIORS) -> sg.GrowthModel:
    return sg.GrowthModel(
        "weight ~ Diet + s(Time, 'increasing', df=3, degree=0, by=Diet) + (0 + Time | Chick)",
        sg.datasets.chickweight().query("Chick != 24"),
        sigma="s(conditional_mean, 'increasing', df=9, degree=1)",
        priors=priors,
    )


def clock() -> float:
    return sum(os.times()[:4])


def run_ours(model: sg.GrowthModel) -> tuple[dict[str, Any], float, float]:
    start = clock()
    posterior = model.sample(seed=1, cores=1, progress=False).trace["posterior"]
    first = clock()
    model.sample(seed=1, cores=1, progress=False)  # the same draws, with nothing to compile
    draws = {name: posterior[name].to_numpy() for name in ("beta", "theta", "random_sd")}
    return draws, first - start, clock() - first


def run_plain(model: sg.GrowthModel) -> tuple[dict[str, Any], float, float]:
    """Non-centred effects, PyMC's own NUTS and its defaults, on the same columns and basis."""
    import pymc as pm
    import pytensor.tensor as pt

    design = problem_of(model).design
    signed, pieces = design.nonnegative, design.sigma.pieces
    start, ticks = clock(), []
    with pm.Model():
        free = pm.Normal("free", 0, PRIORS.beta, shape=int((~signed).sum()))
        rises = pm.HalfNormal("rises", PRIORS.beta, shape=int(signed.sum()))
        theta = pm.HalfNormal("theta", PRIORS.theta, shape=design.sigma.size)
        random_sd = pm.HalfNormal("random_sd", PRIORS.random_sd, shape=1)
        slopes = random_sd * pm.Normal("scores", shape=design.n_subjects)
        mean = design.x[:, ~signed] @ free + design.x[:, signed] @ rises
        mean += design.z[:, 0] * slopes[design.subject]
        inside = pt.clip(mean, pieces.breaks[0], pieces.breaks[-1])
        interval = pt.searchsorted(pieces.breaks[1:-1], inside, side="right")
        offset = inside - pt.as_tensor(pieces.breaks)[interval]
        a, b, c = (pt.dot(pieces.coef[:, power], theta)[interval] for power in range(3))
        pm.Normal("y", mean, a + offset * (b + offset * c), observed=design.y)
        trace = pm.sample(
            chains=4,
            cores=1,
            random_seed=1,
            nuts_sampler="pymc",
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda trace, draw: ticks.append(clock()),
        )
    draws = {name: values.to_numpy() for name, values in trace["posterior"].data_vars.items()}
    beta = np.empty((4, 1000, len(signed)))
    beta[..., ~signed], beta[..., signed] = draws["free"], draws["rises"]
    kept = {"beta": beta, "theta": draws["theta"], "random_sd": draws["random_sd"]}
    return kept, clock() - start, ticks[-1] - ticks[0]


def measure(side: str) -> dict[str, Any]:
    model = chick_model(None if side == "default" else PRIORS)
    draws, total, sampling = (run_plain if side == "plain" else run_ours)(model)
    values = np.concatenate(list(draws.values()), axis=2).transpose(2, 0, 1)
    return {
        "total": total,
        "sampling": sampling,
        "ess": [rhat_and_ess(each)[1] for each in values],
        "mean": values.mean(axis=(1, 2)).tolist(),
        "sd": values.std(axis=(1, 2)).tolist(),
    }


def in_new_process(side: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "OMP_NUM_THREADS": "1"}
        env["NUMBA_CACHE_DIR"] = cache
        done = subprocess.run(
            [sys.executable, __file__, side], env=env, stdout=subprocess.PIPE, check=True
        )
    return {name: np.array(each) for name, each in json.loads(done.stdout.splitlines()[-1]).items()}


def main() -> None:
    ours, plain = in_new_process("ours"), in_new_process("plain")
    error = np.sqrt(sum(side["sd"] ** 2 / side["ess"] for side in (ours, plain)))
    worst = np.abs((ours["mean"] - plain["mean"]) / error).max()
    if worst > 4.5:
        sys.exit(f"The posterior means differ by up to {worst:.1f} Monte Carlo errors.")
    print(f"The {len(error)} posterior means agree within {worst:.1f} Monte Carlo errors.\n")
    print(f"{'':12}{'least ESS':>10}{'sampling s':>12}{'in all s':>10}{'ESS/s':>8}{'in all':>8}")
    rates = []
    sides = {"bayes_srgca": ours, "plain PyMC": plain, "defaults": in_new_process("default")}
    for name, side in sides.items():
        ess, sampling, total = side["ess"].min(), side["sampling"], side["total"]
        rates.append(ess / np.array([sampling, total]))
        print(f"{name:12}{ess:10.0f}{sampling:12.1f}{total:10.1f}", end="")
        print("{:8.1f}{:8.1f}".format(*rates[-1]))
    print("\nRatio: {:.1f} for sampling, {:.1f} with compilation.".format(*rates[0] / rates[1]))
    print("With the default priors: {:.1f} and {:.1f}.".format(*rates[2] / rates[1]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
