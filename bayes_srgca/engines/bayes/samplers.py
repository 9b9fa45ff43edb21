"""The two NUTS samplers, behind one set of settings."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pyarrow

from bayes_srgca._progress import progress_bar
from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes import compat
from bayes_srgca.engines.bayes.compat import nutpie, pm
from bayes_srgca.engines.bayes.compiled import LOCK, Density
from bayes_srgca.engines.bayes.inputs import Arrays

#: With more coordinates, learning a low-rank mass matrix costs far more than the sampling itself.
MOST_LOW_RANK = 1000

# nutpie's statistics, under the names that ArviZ looks for.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Settings:
    """The arguments of a run, which `sampling.sample` describes."""

    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    cores: int | None
    progress: bool


def run_nutpie(density: Density, stored: int, settings: Settings) -> tuple[Floats, Arrays]:
    """Return the first `stored` coordinates, (chains, draws, stored), and the statistics."""
    total = settings.chains * (settings.tune + settings.draws)
    with progress_bar(total, "Sampling", settings.progress) as bar:
        report = (lambda done: bar.update(int(done) - bar.n)) if settings.progress else None
        # nutpie's blocking call would swallow Ctrl-C and return the draws made so far.
        running = nutpie.sample(
            _NutpieModel(density, stored, report),
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(settings.cores or joblib.cpu_count(), settings.chains),
            seed=int(np.random.SeedSequence(settings.seed).generate_state(1, np.uint64)[0]),
            target_accept=settings.target_accept,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
            **(compat.low_rank_option() if density.size <= MOST_LOW_RANK else {}),
        )
        try:
            draws, statistics = running.wait().get_arrow_trace()
        except KeyboardInterrupt:
            running.cancel()
            raise

    def column(batches: list[Any], name: str) -> Any:
        return [pyarrow.array(batch.column(name)).slice(settings.tune) for batch in batches]

    positions = np.stack([chain.flatten().to_numpy() for chain in column(draws, "position")])
    return positions.reshape(settings.chains, settings.draws, stored), {
        name: np.stack([chain.to_numpy(zero_copy_only=False) for chain in column(statistics, own)])
        for own, name in _STATISTICS.items()
    }


@dataclass(frozen=True)
class _NutpieModel:
    """What ``nutpie.sample`` asks of a compiled model."""

    density: Density
    stored: int
    report: Callable[[str], None] | None

    @property
    def n_dim(self) -> int:
        return self.density.size

    def _make_sampler(self, settings: Any, _: Any, cores: int, progress: Any, *rest: Any) -> Any:
        _lib = nutpie._lib
        density, table = self.density, self.density.table.ctypes.data
        sizes = {"coordinate": self.stored}
        variables = _lib.PyVariable.new_variables(
            ["position"], ["float64"], [(self.stored,)], sizes, {"position": ("coordinate",)}
        )
        model = _lib.PyMcModel(
            _lib.LogpFunc(density.compiled.logp.address, table, density),
            _lib.ExpandFunc(density.size, self.stored, density.store.address, table, density),
            variables,
            density.size,
            sizes,
            {},
            lambda seed: np.random.default_rng(seed).uniform(-1, 1, density.size),
            None,
        )
        if self.report:
            count = "{{ total_finished_draws }}"
            progress = _lib.ProgressType.template_callback(200, count, cores, self.report)
        return _lib.PySampler.from_pymc(settings, cores, model, progress, *rest)


def run_pymc(model: pm.Model, names: list[str], settings: Settings) -> tuple[Arrays, Arrays]:
    """Return the named variables and the statistics from PyMC's own NUTS."""
    total = settings.chains * (settings.tune + settings.draws)
    with LOCK, _interruptible(), progress_bar(total, "Sampling", settings.progress) as bar:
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
            model=model,
        )
    tree = compat.as_tree(trace)
    return (
        {name: tree["posterior"][name].to_numpy() for name in names},
        {name: tree["sample_stats"][name].to_numpy() for name in _STATISTICS.values()},
    )


class _Interrupt(BaseException):
    """Ctrl-C under another name: PyMC catches KeyboardInterrupt and returns part of a trace."""


@contextmanager
def _interruptible() -> Iterator[None]:
    def stop(number: int, frame: Any) -> None:
        raise _Interrupt

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, stop)
    try:
        yield
    except _Interrupt:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
