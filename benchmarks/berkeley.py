"""The time of the default sample() of the Berkeley children, over that in another checkout.

    python benchmarks/berkeley.py berkeley.csv CHECKOUT

The file has id, sex, age and y. Each checkout runs in a process of its own, with auto_model's own
choices. Times are wall times, so the machine must be idle.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

RUN = """import sys, time, pandas, bayes_srgca
model = bayes_srgca.auto_model(pandas.read_csv(sys.argv[1]), "y", "age", by="sex", subject="id")
model.sample(draws=4, tune=10, chains=1, seed=1, progress=False)  # loads the compiled code
start = time.perf_counter()
converged = model.sample(seed=1, progress=False).converged
print(time.perf_counter() - start, converged)"""


def timed(file: Path, checkout: Path) -> tuple[float, bool]:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    output = subprocess.check_output([sys.executable, "-P", "-c", RUN, file], env=environment)
    seconds, converged = output.split()[-2:]
    print(f"{checkout}: {float(seconds):.0f} s, converged: {converged.decode()}")
    return float(seconds), converged == b"True"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("checkout", type=Path)
    given = parser.parse_args()
    ours, converged = timed(given.file, Path(__file__).parents[1])
    ratio = ours / timed(given.file, given.checkout)[0]
    print(f"The ratio is {ratio:.2f}.")
    if not converged or ratio > 1:
        sys.exit("The chains did not converge, or took longer.")


if __name__ == "__main__":
    main()
