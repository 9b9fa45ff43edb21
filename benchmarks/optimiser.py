"""Why maximum likelihood has a search of its own: SciPy's optimisers on the same objective.

    python benchmarks/optimiser.py

A σ of the marginal mean has corners, on which a maximum can sit. Each method climbs from the IRLS
fit of data simulated from the chick model. SciPy's get the same scaling, by the information.
"""

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, minimize

import bayes_srgca as sg
from bayes_srgca.core.simulate import simulator
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.search import Search
from bayes_srgca.model import problem_of

DATASETS = 20


def climb(objective: Objective, start: np.ndarray, method: str) -> dict[str, object]:
    begun = time.process_time()
    if method == "ours":
        search = Search(objective.evaluate, objective.information, objective.lower, start, 1e-9)
        value, claimed = search.best.value, search.converged
    else:
        scale = np.sqrt(np.diagonal(objective.information(start)))

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = objective.evaluate(x / scale)
            return -value, -gradient / scale

        bounds, options = Bounds(objective.lower * scale, np.inf), {"maxiter": 2000}
        found = minimize(loss, start * scale, (), method, True, bounds=bounds, options=options)
        value, claimed = -found.fun, found.success
    return {"method": method, "value": value, "claimed": claimed, "s": time.process_time() - begun}


def main() -> None:
    warnings.simplefilter("ignore", sg.FitWarning)
    model = sg.GrowthModel(
        "weight ~ Time:C(Diet) + (0 + Time | Chick)",
        sg.datasets.chickweight().query("Chick != 24"),
        "s(marginal_mean, 'increasing', df=9, degree=0)",
    )
    design = problem_of(model).design
    simulate, rows = simulator(design, model.fit("ml").draws), []
    for dataset, rng in enumerate(np.random.default_rng(0).spawn(DATASETS)):
        copy = replace(design, y=simulate(rng))
        start = fit_irls(copy)
        objective = Objective(copy, np.full(len(start.theta), 3 * start.theta.sum()))
        for method in ("ours", "L-BFGS-B", "SLSQP"):
            rows.append(climb(objective, objective.pack(start.draws), method) | {"set": dataset})
    table = pd.DataFrame(rows)
    table["short"] = table.groupby("set")["value"].transform("max") - table["value"]
    table["claimed, but 0.001 short"] = table["claimed"] & (table["short"] > 1e-3)
    shown = {"claimed": "sum", "claimed, but 0.001 short": "sum", "short": "max", "s": "mean"}
    print(table.groupby("method").agg(shown).round(4).to_string())


if __name__ == "__main__":
    main()
