"""How long the first fit of the paper's chick model takes, against later ones.

    python benchmarks/startup.py [OLDER_CHECKOUT]

A copy of the package runs twice, each time in a new process: with empty caches, as in a new
install, and again with the caches that this left. An older checkout, if given, runs once as a new
install. Times are CPU seconds, with the chains on one core.
"""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
SCRIPT = """
import json, os, sys
times, last = {}, 0.0
def lap(name):
    global last
    times[name], last = sum(os.times()[:4]) - last, sum(os.times()[:4])
import bayes_srgca as sg
lap("import")
model = sg.read_model(sys.argv[1])
lap("model")
posterior = model.sample(seed=1, cores=1, progress=False)
lap("first sample")
assert posterior.converged and sg.__file__.startswith(os.getcwd())
if sys.argv[2] == "warm":
    model.sample(seed=1, cores=1, progress=False)
    lap("second sample")
if sys.argv[2] != "older":
    posterior.plot_quantiles()
    lap("chart")
print(json.dumps(times))
"""


def measure(checkout: Path, runs: list[str]) -> list[dict[str, float]]:
    with tempfile.TemporaryDirectory() as name:
        folder, found = Path(name).resolve(), []
        unwanted = shutil.ignore_patterns("__pycache__")
        shutil.copytree(checkout / "bayes_srgca", folder / "bayes_srgca", ignore=unwanted)
        env = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
        env |= {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": str(folder)}
        compileall.compile_dir(folder, quiet=1)  # as pip does
        for run in runs:
            command = [sys.executable, "-c", SCRIPT, str(checkout / "models" / "chicks.toml"), run]
            done = subprocess.run(command, cwd=folder, env=env, stdout=subprocess.PIPE, check=True)
            found.append(json.loads(done.stdout.splitlines()[-1]))
            print(f"{run:6}", ", ".join(f"{step} {time:.1f}" for step, time in found[-1].items()))
    return found


def first_fit(times: dict[str, float]) -> float:
    return times["import"] + times["model"] + times["first sample"]


def main() -> None:
    new, warm = measure(ROOT, ["new", "warm"])
    for step in ("first sample", "chart"):
        print(f"Warm, {step} over second sample: {warm[step] / warm['second sample']:.2f}")
    if len(sys.argv) > 1:
        (older,) = measure(Path(sys.argv[1]).resolve(), ["older"])
        print(
            f"New install, first fit over the older one's: {first_fit(new) / first_fit(older):.2f}"
        )


if __name__ == "__main__":
    main()
