"""CPU time and peak memory of scores and quantiles under 4,000 draws.

    python benchmarks/scoring.py [ROWS]

σ of the conditional mean, in the paper's chick model, stands beside a model whose scores have a
closed form, and that beside plain NumPy. ROWS is 20,000 by default.
"""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_srgca as sg
from bayes_srgca.errors import recording
from bayes_srgca.integrals import many_draws

DRAWS, PEER_ROWS, CHECKED_ROWS = 4000, 2000, 100
PROBS = (0.03, 0.5, 0.97)
BANDS = ["z", "z_lower", "z_upper"]


def plain_numpy(fit: sg.Bootstrap, rows: pd.DataFrame) -> np.ndarray:
    """Return the 95% band of each row's z-score under the straight-line model."""
    beta, theta, cov = fit.draws.beta, fit.draws.theta, fit.draws.random_cov[:, 0]
    t, y = rows["Time"].to_numpy(), rows["weight"].to_numpy()
    z = (y - beta[:, :1] - beta[:, 1:] * t) / np.sqrt(cov * t**2 + theta**2)
    return np.quantile(z, [0.025, 0.975], axis=0).T


def timed(work: Callable[[pd.DataFrame], Any], rows: pd.DataFrame) -> tuple[Any, float]:
    """Run `work` on `rows`, after a first call that loads the compiled code."""
    work(rows[:2])
    start = time.process_time()
    return work(rows), time.process_time() - start


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    chicks = sg.datasets.chickweight().query("Chick != 24")
    line = sg.GrowthModel("weight ~ Time + (0 + Time | Chick)", chicks)
    curved = sg.read_model(Path(__file__).parents[1] / "models" / "chicks.toml")
    closed, fit = (m.fit().bootstrap(DRAWS, seed=1, progress=False) for m in (line, curved))
    rng = np.random.default_rng(1)
    grid = {"Diet": rng.integers(1, 5, count), "Time": rng.uniform(0, 21, count)}
    rows = fit.simulate(grid, seed=1)

    expected, peer = timed(lambda part: plain_numpy(closed, part), rows[:PEER_ROWS])
    normal, fast = timed(lambda part: closed.zscores(part, progress=False), rows)
    np.testing.assert_allclose(normal[BANDS[1:]][:PEER_ROWS], expected, atol=1e-9)
    share = fast / count / (peer / len(expected))
    print(f"zscores, closed form: {fast:.1f} s, {share:.2f} of NumPy's time")
    scores, slow = timed(lambda part: fit.zscores(part, progress=False), rows)
    print(f"zscores, conditional index: {slow:.1f} s, {slow / fast:.1f} times the closed form")
    fast, slow = (
        timed(lambda r, f=f: f.quantiles(r, PROBS), rows[: count // 10])[1] for f in (closed, fit)
    )
    print(
        f"quantiles of a tenth of the rows: {slow:.1f} s, {slow / fast:.1f} times the closed form"
    )
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")

    visits = chicks.query("Chick == 1")[:5]
    wild = visits.assign(weight=visits["weight"] * [1, 1, 10, 1, 1])
    fast, slow = (timed(lambda part: fit.zscores(part, part), each)[1] for each in (visits, wild))
    print(f"five visits, each given the earlier: {fast:.2f} s; with one wild value {slow:.2f} s")

    many_draws.MIN_DRAWS = DRAWS + 2  # every draw by the adaptive integral
    exact, seconds = timed(lambda part: fit.zscores(part, progress=False), rows[:CHECKED_ROWS])
    error = np.abs(exact[BANDS] - scores[BANDS][:CHECKED_ROWS]).max(axis=None)
    seconds *= count / CHECKED_ROWS
    print(f"the adaptive integral would take {seconds:.0f} s; z differs by {error:.0e}")
    if error > 1e-4:
        sys.exit("The scores are not within 1e-4.")


if __name__ == "__main__":
    with recording(quiet=True):  # a straight line suits the chicks badly, and says so
        main()
