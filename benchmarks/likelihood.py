"""The cost of integrating the effects out under the conditional index, on simulated data.

python benchmarks/likelihood.py
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.stats import norm

import bayes_srgca as sg
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.integrals import forecast_quantiles
from bayes_srgca.model import problem_of

SUBJECTS, VISITS, DRAWS = 100, 6, 1000
SCORES = norm.ppf([0.05, 0.5, 0.95])
RANGE = 0.5  # of the correlated errors


def build(effects: int, correlated: bool) -> sg.GrowthModel:
    rng = np.random.default_rng(effects)
    subject, t = np.arange(SUBJECTS).repeat(VISITS), rng.uniform(0, 2, (SUBJECTS, VISITS))
    z = np.vander(t.ravel(), effects, increasing=True)
    mean = 10 + 6 * t.ravel() + (z * rng.normal(size=(SUBJECTS, effects))[subject]).sum(axis=1)
    errors = rng.normal(size=(SUBJECTS, VISITS, 1))
    if correlated:
        errors = np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t[..., None]) / RANGE)) @ errors
    y = mean + (0.2 + (mean / 20) ** 2) * errors.ravel()
    return sg.GrowthModel(
        f"y ~ t + ({('1', 't', 't + I(t^2)')[effects - 1]} | id)",
        pd.DataFrame({"id": subject, "t": t.ravel(), "y": y}),
        "s(conditional_mean, 'increasing')",
        correlation="car1(t | id)" if correlated else None,
    )


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def by_scipy(design: Design, draw: Draws) -> float:
    """Return the first subject's log-likelihood, for a random intercept."""
    rows, sd = design.take_rows(slice(VISITS)), np.sqrt(draw.random_cov.item())

    def density(b: float) -> float:
        mean = rows.x @ draw.beta[0] + b
        return norm.pdf(rows.y, mean, rows.sigma(mean) @ draw.theta[0]).prod() * norm.pdf(b, 0, sd)

    return float(np.log(quad(density, -8 * sd, 8 * sd, epsabs=0, epsrel=1e-7, limit=200)[0]))


def forecast(design: Design, draw: Draws, count: int) -> None:
    """Forecast the first subject's last visit, under `count` copies of a draw."""
    history, new = design.take_rows(slice(VISITS - 1)), design.take_rows([VISITS - 1])
    draws = draw[np.zeros(count, dtype=int)]
    forecast_quantiles(history, new, draws, np.tile(history.y, (count, 1)), SCORES)


def main() -> None:
    print(f"{SUBJECTS} subjects × {VISITS} visits; CPU seconds")
    print(f"CAR(1)  effects  loglik  fit('ml')  3 quantiles of one forecast, {DRAWS:,} draws")
    for correlated in (False, True):
        for effects in (1, 2, 3):
            model = build(effects, correlated)
            design = problem_of(model).design
            if effects == 1:  # load the compiled code
                forecast(design, model.fit("ml").draws, 1)
            fit, fitting = timed(partial(model.fit, "ml"))
            (values, _), once = timed(partial(subject_logliks, design, fit.draws))
            _, forecasting = timed(partial(forecast, design, fit.draws, DRAWS))
            print(f"{correlated!s:6}  {effects:7}  {once:6.3f}  {fitting:9.2f}  {forecasting:.2f}")
            if effects == 1 and not correlated:
                peer, seconds = timed(partial(by_scipy, design, fit.draws))
                ratio = seconds / (once / SUBJECTS)
                if abs(peer - values[0, 0]) > 1e-6:
                    sys.exit(f"SciPy gives {peer}, and the quadrature {values[0, 0]}.")
    print(f"With one effect, scipy.integrate.quad takes {ratio:,.0f} times as long a subject.")


if __name__ == "__main__":
    main()
