"""The NUTS of nutpie and that of PyMC, on the same tape as the default sampler."""

import signal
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
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.nuts import Arrays, Settings
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.engines.bayes.tape.program import Program

# PyTensor's compiler is not safe to use from two threads at once.
_LOCK = threading.RLock()
#: The statistics that are kept, and nutpie's names for some.
_STATISTICS = ("diverging", "energy", "lp", "tree_depth", "n_steps", "step_size", "acceptance_rate")
_IN_NUTPIE = {"lp": "logp", "tree_depth": "depth", "acceptance_rate": "mean_tree_accept"}


def run_sampler(
    name: str, plan: Plan, density: Density, settings: Settings
) -> tuple[Arrays, Arrays]:
    """Return the variables of the plan's `density`, (chains, draws, ...), and the statistics."""
    total = settings.chains * (settings.tune + settings.draws)
    run, names = (_run_nutpie, _IN_NUTPIE) if name == "nutpie" else (_run_pymc, {})
    with _LOCK, _interruptible(), progress_bar(total, "Sampling", settings.progress) as bar:
        tree = as_tree(run(plan, density, settings, bar))
    flat = density.programs()[1].results(tree["posterior"]["position"].to_numpy())
    statistics = {n: tree["sample_stats"][names.get(n, n)].to_numpy() for n in _STATISTICS}
    return density.variables(flat), statistics


def _run_nutpie(plan: Plan, density: Density, settings: Settings, bar: Any) -> Any:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def record(position: Floats) -> Arrays:
        bar.update()
        return {"position": position.copy()}

    model = from_pyfunc(
        density.size,
        lambda: density.programs()[0].gradient,
        lambda *seeds: record,
        [np.dtype(float)],
        [(density.size,)],
        ["position"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, density.size),
    )
    shared = {name: getattr(settings, name) for name in Settings._fields[:6]}
    return nutpie.sample(model, **shared, save_warmup=False, progress_bar=False)


def _run_pymc(plan: Plan, density: Density, settings: Settings, bar: Any) -> Any:
    with pm.Model(model=None):
        pm.Potential("density", _Taped(plan)(pm.Flat("position", shape=density.size))[0])
        return pm.sample(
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
    """Ctrl-C under another name: both catch KeyboardInterrupt, and return part of a trace."""


@contextmanager
def _interruptible() -> Iterator[None]:
    """Only the main thread gets signals, and a handler that the program has set stays in place."""
    in_main, received = threading.current_thread() is threading.main_thread(), []
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(number: int, frame: Any) -> None:
        received.append(number)
        raise _Interrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    except BaseException:  # compiled code can put any error in the interrupt's place
        if not received:
            raise
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
