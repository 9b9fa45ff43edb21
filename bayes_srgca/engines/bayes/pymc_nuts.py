"""PyMC's own NUTS, on the tape that nutpie runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import Apply, Op

from bayes_srgca._runtime.progress import progress_bar
from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes.compat import as_tree, pm
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.ctrl_c import noting_ctrl_c
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.engines.bayes.run import STATISTICS, Arrays, Settings
from bayes_srgca.engines.bayes.tape.program import Program

# PyTensor's compiler is not safe to use from two threads at once.
_LOCK = threading.RLock()


def run_pymc(plan: Plan, density: Density, settings: Settings) -> tuple[Arrays, Arrays]:
    """Return the variables of the plan's `density`, (chains, draws, ...), and the statistics."""
    total = settings.chains * (settings.tune + settings.draws)
    with (
        _LOCK,
        _interruptible(),
        progress_bar(total, "Sampling", settings.progress) as bar,
        pm.Model(model=None),
    ):
        pm.Potential("density", _Taped(plan)(pm.Flat("position", shape=density.size))[0])
        trace = pm.sample(
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            # More cores mean new processes, which import a script with no __main__ guard again.
            cores=settings.cores or 1,
            random_seed=settings.seed,
            target_accept=settings.target_accept,
            nuts_sampler="pymc",
            callback=lambda trace, draw: bar.update(),
            progressbar=False,
            quiet=True,
            compute_convergence_checks=False,
            compile_kwargs={"mode": Mode(linker="py", optimizer="fast_compile")},
        )
    tree, recorder = as_tree(trace), density.programs()[1]
    flat = np.apply_along_axis(recorder.results, 2, tree["posterior"]["position"].to_numpy())
    statistics = {name: tree["sample_stats"][name].to_numpy() for name in STATISTICS.values()}
    return density.variables(flat), statistics


class _Taped(Op):
    """From the sampler's position to the log-density and its gradient."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def __reduce__(self) -> tuple[Any, ...]:  # a program holds addresses of this process
        return _Taped, (self._plan,)

    @cached_property
    def _program(self) -> Program:
        return Density(self._plan, latent=False).programs()[0]

    def make_node(self, position: Tensor) -> Apply:
        return Apply(self, [position], [pt.dscalar(), position.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = map(np.asarray, self._program.gradient(inputs[0]))

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], slopes: list[Tensor]) -> Any:
        return [slopes[0] * outputs[1]]

    L_op = pullback  # its name in PyTensor 2


class _Interrupt(BaseException):
    """Ctrl-C under another name: PyMC catches KeyboardInterrupt and returns part of a trace."""


@contextmanager
def _interruptible() -> Iterator[None]:
    with noting_ctrl_c(_Interrupt) as received:
        try:
            yield
        except BaseException:  # compiled code can put any error in the interrupt's place
            if not received:
                raise
            raise KeyboardInterrupt from None
