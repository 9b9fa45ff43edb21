"""Time and peak memory of scoring 100,000 rows against 4,000 draws.

The peer is plain NumPy on a model whose z-scores have a closed form. It holds every draw of a
row at once, so it gets a tenth of the rows.
"""

import resource
import time

import numpy as np
import pandas as pd

import bayes_srgca as sg

ROWS, DRAWS = 100_000, 4000


def plain_numpy(fit: sg.Bootstrap, rows: pd.DataFrame) -> np.ndarray:
    """Return the 95% band of each row's z-score under the straight-line model."""
    beta, theta, cov = fit.draws.beta, fit.draws.theta, fit.draws.random_cov[:, 0]
    t, y = rows["Time"].to_numpy(), rows["weight"].to_numpy()
    z = (y - beta[:, :1] - beta[:, 1:] * t) / np.sqrt(cov * t**2 + theta**2)
    return np.quantile(z, [0.025, 0.975], axis=0).T


def timed_scores(fit: sg.Bootstrap, rows: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """Score `rows`, after a first call that compiles."""
    fit.zscores(rows[:2])
    start = time.perf_counter()
    return fit.zscores(rows), time.perf_counter() - start


def main() -> None:
    """Print the times, their ratios to the peer's, and the peak memory."""
    chicks = sg.datasets.chickweight().query("Chick != 24")
    line = sg.GrowthModel("weight ~ Time + (0 + Time | Chick)", chicks)
    curved = sg.read_model("models/chicks.toml")
    closed, conditional = (model.fit().bootstrap(DRAWS, seed=1) for model in (line, curved))
    rng = np.random.default_rng(1)
    grid = {"Diet": rng.integers(1, 5, ROWS), "Time": rng.uniform(0, 21, ROWS)}
    rows = conditional.simulate(grid, seed=1)

    scores, closed_time = timed_scores(closed, rows)
    _, conditional_time = timed_scores(conditional, rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    start = time.perf_counter()
    expected = plain_numpy(closed, rows[: ROWS // 10])
    peer = 10 * (time.perf_counter() - start)
    np.testing.assert_allclose(scores[["z_lower", "z_upper"]][: ROWS // 10], expected, atol=1e-9)
    print(f"plain NumPy, closed form (a tenth of the rows, times ten): {peer:.1f} s")
    for name, seconds in [("closed form", closed_time), ("conditional index", conditional_time)]:
        print(f"zscores, {name}: {seconds:.1f} s, {seconds / peer:.2f} times the peer")
    print(f"peak memory of zscores: {peak:.2f} GB")


if __name__ == "__main__":
    main()
