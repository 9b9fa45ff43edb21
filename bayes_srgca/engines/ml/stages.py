"""The stages of a fit with a process.

The chart and the process are fitted together unless the design is `staged`. The tails of the steps
between visits always come last.
"""

from dataclasses import replace

import numpy as np

from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.processes import PROCESS_CURVES, SERIAL_CURVES
from bayes_srgca.engines.ml.objective import Objective


def chart_design(design: Design) -> Design:
    """Return the design of the first stage."""
    return design.without_process() if design.staged else process_design(design)


def process_design(design: Design) -> Design:
    """Return the design with normal steps between visits."""
    kept = {n: c for n, c in design.others.items() if n in PROCESS_CURVES or n not in SERIAL_CURVES}
    return design if len(kept) == len(design.others) else replace(design, others=kept)


def objectives(design: Design, mode: Draws) -> list[Objective]:
    """Return the chart's objective, and then any process's, with the chart held at `mode`."""
    second = [Objective(process_design(design), chart=mode)] if design.staged else []
    return [Objective(chart_design(design)), *second]


def joined(chart: Draws, process: Draws) -> Draws:
    """Return draws of the chart and the process, given as many of each."""
    others = dict(chart.others) | {n: v for n, v in process.others.items() if n in PROCESS_CURVES}
    parts = [each.others["roughness"] for each in (chart, process) if "roughness" in each.others]
    others.pop("roughness", None)
    return replace(chart, others=others | ({"roughness": np.hstack(parts)} if parts else {}))
