"""nutpie's NUTS on a `Density`."""

import importlib.util
import sys
import threading
import weakref
from collections import deque
from functools import cache
from importlib.machinery import PathFinder
from typing import Any

import joblib
import numpy as np
import pyarrow

from bayes_srgca._runtime.progress import progress_bar
from bayes_srgca.engines.bayes.ctrl_c import delaying_ctrl_c
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.run import STATISTICS, Arrays, Settings

_POLL_SECONDS = 0.02  # between checks of the running chains
_RELEASE_SECONDS = 1.0  # the longest wait for the thread that reports progress
# With more coordinates, nutpie 0.16.11 takes up to seconds for one low-rank update from fewer draws
# than coordinates, and makes dozens. So each update waits for that many draws. Version 0.16.8 has
# neither the cost nor the setting.
_MAX_CHEAP_UPDATE = 128
_LOCK = threading.Lock()


def run_nutpie(density: Density, settings: Settings) -> tuple[Arrays, Arrays]:
    """Return the variables, (chains, draws, ...), and the statistics."""
    seeds = np.random.SeedSequence(settings.seed).generate_state(settings.chains, np.uint64)
    chains: list[_Chain] = []
    running: deque[_Chain] = deque()
    total = settings.chains * (settings.tune + settings.draws)
    cores = settings.cores or joblib.cpu_count()
    with progress_bar(total, "Sampling", settings.progress) as bar:
        try:
            while running or len(chains) < len(seeds):
                if len(running) < cores and len(chains) < len(seeds):
                    chains.append(_Chain(density, settings, int(seeds[len(chains)])))
                    # A thread that is started but never stopped crashes Python as it exits.
                    with delaying_ctrl_c():
                        chains[-1].start()
                    running.append(chains[-1])
                elif running[0].finished():
                    running.popleft()
                else:
                    running.rotate()
                bar.update(sum(chain.done for chain in chains) - bar.n)
        finally:
            with delaying_ctrl_c():
                for chain in chains:
                    chain.stop()
    results = {name: np.stack([c.results[name] for c in chains]) for name in chains[0].results}
    return density.variables(results.pop("variables")), results


class _Chain:
    """One chain in a thread of nutpie's. Each has a sampler, as tapes cannot share memory."""

    def __init__(self, density: Density, settings: Settings, seed: int) -> None:
        with _LOCK:
            lib = _library()
        self.done, self._settings = 0, settings
        self.results: Arrays = {}
        self._sampler: Any = None
        log_density, recorded = density.programs()
        (gradient, _, density_data), (_, results, recorded_data) = (
            log_density.addresses,
            recorded.addresses,
        )
        size, sizes = density.size, {"entry": recorded.count}
        variables = lib.PyVariable.new_variables(
            ["variables"], ["float64"], [(recorded.count,)], sizes, {"variables": ("entry",)}
        )
        model = lib.PyMcModel(
            lib.LogpFunc(gradient, density_data, log_density),
            lib.ExpandFunc(size, recorded.count, results, recorded_data, recorded),
            variables,
            size,
            sizes,
            {},
            lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
            None,
        )
        options = _options(settings, size, seed)
        progress, report, self._released = lib.ProgressType.none(), self._report, threading.Event()
        weakref.finalize(report, self._released.set)
        if settings.progress:
            count = "{{ total_finished_draws }}"
            progress = lib.ProgressType.template_callback(200, count, 1, report)
        # Later versions take a second callback and its rate.
        extra_arguments = (None, 100) if hasattr(options, "update") else ()
        store = lib.PyStorage.arrow()
        self._arguments: tuple[Any, ...] = (options, 1, model, progress, *extra_arguments, store)

    def start(self) -> None:
        """Start the chain's thread."""
        # The arguments refer to this chain from inside nutpie, where Python cannot see the cycle.
        arguments, self._arguments = self._arguments, ()
        self._sampler = _library().PySampler.from_pymc(*arguments)

    def finished(self) -> bool:
        """Wait a moment for the chain to end, and gather its `results` if it does."""
        try:
            self._sampler.wait(_POLL_SECONDS)
        except TimeoutError:
            return False
        (draws,), (statistics,) = self._sampler.take_results().get_arrow_trace()
        self._sampler, settings = None, self._settings
        self.done = settings.tune + settings.draws

        def kept(batch: Any, name: str) -> Any:
            return pyarrow.array(batch.column(name)).slice(settings.tune)

        flat = kept(draws, "variables").flatten().to_numpy()
        self.results["variables"] = flat.reshape(settings.draws, -1).copy()
        for nutpie_name, name in STATISTICS.items():
            self.results[name] = kept(statistics, nutpie_name).to_numpy(zero_copy_only=False)
        return True

    def stop(self) -> None:
        """End the chain's threads, if any are left."""
        if self._sampler is not None and not self._sampler.is_empty(ignore_error=True):
            self._sampler.abort()
        # nutpie does not join the thread that reports progress, which must not outlive Python.
        self._released.wait(_RELEASE_SECONDS)

    def _report(self, done: str) -> None:
        self.done = max(self.done, int(done))


def _options(settings: Settings, size: int, seed: int) -> Any:
    """Return nutpie's settings for one chain of `size` coordinates."""
    kinds = _library().PyNutsSettings
    options = (kinds.LowRank if settings.low_rank else kinds.Diag)(seed)
    options.num_tune, options.num_draws, options.num_chains = settings.tune, settings.draws, 1
    options.target_accept, options.mindepth = settings.target_accept, settings.min_depth
    options.maxdepth = settings.max_depth
    if settings.low_rank and size > _MAX_CHEAP_UPDATE and hasattr(options, "update_settings"):
        # The mass matrix is learnt from 30% to 85% of the warm-up. Draws after the last update
        # are wasted, so the windows divide that span evenly.
        span = max(1, settings.tune * 55 // 100 - 1)
        window, values = span // max(1, span // size), options.as_dict()["settings"]
        values["adapt_options"].update(
            mass_matrix_switch_freq=window, mass_matrix_update_freq=window
        )
        options.update_settings(values)
    return options


@cache
def _library() -> Any:
    """Return nutpie's compiled module alone: its package takes a second to import ArviZ."""
    name = "nutpie._lib"
    if name not in sys.modules:
        package = importlib.util.find_spec("nutpie")
        spec = package and PathFinder.find_spec(name, package.submodule_search_locations)
        if spec is None or spec.loader is None:
            return importlib.import_module(name)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return sys.modules[name]
