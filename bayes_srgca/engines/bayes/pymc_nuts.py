"""PyMC's own NUTS on the PyMC model."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pytensor

from bayes_srgca._runtime.progress import progress_bar
from bayes_srgca.core.arrays import Labels
from bayes_srgca.engines.bayes import compat
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.ctrl_c import noting_ctrl_c
from bayes_srgca.engines.bayes.graph import build_model
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.engines.bayes.run import STATISTICS, Arrays, Settings

# PyTensor's compiler and Numba's warning filters are not safe to use from two threads at once.
_LOCK = threading.RLock()


def run_pymc(
    plan: Plan, labels: Labels, names: list[str], settings: Settings
) -> tuple[Arrays, Arrays]:
    """Return the named variables, (chains, draws, ...), and the statistics."""
    total = settings.chains * (settings.tune + settings.draws)
    with (
        _LOCK,
        # With fast math, rounding depends on which nodes were cached, so a seed would not repeat.
        pytensor.config.change_flags(numba__fastmath=False),
        _interruptible(),
        progress_bar(total, "Sampling", settings.progress) as bar,
    ):
        trace = pm.sample(
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            # More cores mean new processes, which import a script with no __main__ guard again.
            cores=settings.cores or 1,
            random_seed=settings.seed,
            target_accept=settings.target_accept,
            nuts_sampler="pymc",
            var_names=names,
            callback=lambda trace, draw: bar.update(),
            progressbar=False,
            quiet=True,
            compute_convergence_checks=False,
            compile_kwargs={"mode": compat.NUMBA_MODE},
            model=build_model(plan, labels),
        )
    tree = compat.as_tree(trace)
    return (
        {name: tree["posterior"][name].to_numpy() for name in names},
        {name: tree["sample_stats"][name].to_numpy() for name in STATISTICS.values()},
    )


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
