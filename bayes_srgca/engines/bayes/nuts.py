"""The default sampler: chains of `orbit`'s transitions, which share what they learn in warm-up."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
from numpy.typing import NDArray

from bayes_srgca._runtime.progress import progress_bar
from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes import orbit
from bayes_srgca.engines.bayes.density import Density

Arrays = dict[str, NDArray[Any]]

_BATCH = 10  # transitions between changes of the step, reports of progress and checks for Ctrl-C
#: The shares of the warm-up after which the metric is learnt anew.
_WINDOW_ENDS = (0.1, 0.25, 0.5, 0.85)
_MAX_DENSE = 256  # coordinates whose correlations are learnt
_FIRST_STEP, _MAX_STEP = 0.3, 1.2  # three of the longest steps make half a turn, even with jitter
_JITTER = 0.1  # of each transition's step, so that no orbit keeps returning to its start
#: Chains that have not settled are run to twice their length, at most so many times.
MAX_DOUBLINGS = 3


class Settings(NamedTuple):
    """The arguments of a run, which `GrowthModel.sample` describes.

    Once a metric is known, an orbit stops doubling if it is `long_enough`; half a turn is π.
    """

    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    cores: int | None = None
    progress: bool = False
    max_depth: int = 10
    long_enough: float = 1e6


class _Metric(NamedTuple):
    """position = `centre` + `scales`·z, where the first few entries of z are mixed by `matrix`."""

    centre: Floats
    scales: Floats
    matrix: Floats


class _Window:
    """Sums over positions and their gradients; each array has one entry for either."""

    def __init__(self, size: int, dense: int) -> None:
        self.count, (self.sums, self.squares) = 0, np.zeros((2, 2, size))
        self.products = np.zeros((2, dense, dense))

    def add(self, points: Floats) -> None:
        both = points[:, [orbit.POSITION, orbit.GRADIENT]].transpose(1, 0, 2)
        first = both[..., : self.products.shape[1]]
        self.count += len(points)
        self.sums += both.sum(axis=1)
        self.squares += np.square(both).sum(axis=1)
        self.products += first.transpose(0, 2, 1) @ first

    def metric(self) -> _Metric | None:
        """Return the normal whose gradients best match those seen, as nutpie does.

        Its covariance is the geometric mean of that of the positions and the inverse of that of the
        gradients. Both are shrunk to their diagonals, more so if the draws are few.
        """
        means, dense = self.sums / self.count, self.products.shape[1]
        variances = self.squares / self.count - means**2
        if not (variances > 1e-12 * means**2).all():  # the chains have not moved
            return None
        scales = (variances[0] / variances[1]) ** 0.25
        units, first = np.array([1 / scales, scales])[:, :dense], means[:, :dense]
        covs = self.products / self.count - first[:, :, None] * first[:, None]
        covs *= units[:, :, None] * units[:, None]
        of_positions, of_gradients = covs * (1 + np.eye(dense) * dense / self.count)
        root, inverse = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
        cov = inverse @ _power(root @ of_positions @ root, 0.5) @ inverse
        shift = scales * means[1]
        shift[:dense] = cov @ shift[:dense]
        return _Metric(means[0] + scales * shift, scales, _power(cov, 0.5))


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


class _Chain:
    """One chain, with its own random numbers and memory, so that any thread can run it."""

    def __init__(self, density: Density, rng: np.random.Generator, max_depth: int) -> None:
        self._rng, self.max_depth = rng, max_depth
        self._density, self._recorder = density.programs()
        self._state = np.zeros((len(orbit.ROWS), density.size))
        self._orbit = np.empty((2**max_depth, *self._state.shape))
        start = rng.uniform(-1, 1, density.size)
        inside = (u for u in np.outer([1, 0.5, 0.25], start) if self._finite_at(u))
        self._state[orbit.POSITION] = next(inside, 0.0)

    def _finite_at(self, position: Floats) -> bool:
        return self._density.gradient(position)[0] > -math.inf

    def use(self, metric: _Metric) -> None:
        """Move on from here under another `metric`."""
        z, dense = (self._state[orbit.POSITION] - metric.centre) / metric.scales, len(metric.matrix)
        z[:dense] = np.linalg.solve(metric.matrix, z[:dense])
        self._state[orbit.WHITE], self._target = z, (self._density.code, *metric)

    def move(self, count: int, step: float) -> tuple[Floats, Arrays]:
        """Return the next `count` points, and their statistics."""
        rng, points = self._rng, np.empty((count, *self._state.shape))
        steps = step * rng.uniform(1 - _JITTER, 1 + _JITTER, count)
        noise = rng.standard_normal(points[:, 0].shape), rng.random((count, self.max_depth, 3))
        found = np.zeros((count, len(orbit.STATISTICS)))
        orbit.transitions(self._target, self._state, steps, *noise, self._orbit, points, found)
        return points, dict(zip(orbit.STATISTICS, found.T, strict=True), step_size=steps)

    def draw(
        self, draws: int, thinning: int, step: float, report: Callable[[int], None]
    ) -> list[Arrays]:
        """Return batches of draws, each of which counts the divergences since the last."""
        batches = []
        for done in range(0, draws, _BATCH):
            points, found = self.move(min(_BATCH, draws - done) * thinning, step)
            batches.append(batch := _thinned(found | {"variables": points}, thinning))
            batch["variables"] = self._recorder.results(batch["variables"][:, orbit.POSITION])
            report(len(points))
        return batches


def _thinned(found: Arrays, thinning: int) -> Arrays:
    diverging = found["diverging"].reshape(-1, thinning).any(axis=1)
    return {name: each[thinning - 1 :: thinning] for name, each in found.items()} | {
        "diverging": diverging
    }


def _joined(batches: list[Arrays], join: Callable[..., Any] = np.concatenate) -> Arrays:
    return {name: join([each[name] for each in batches]) for name in batches[0]}


def run_chains(
    density: Density, settings: Settings, settled: Callable[[Arrays], bool] = lambda _: True
) -> tuple[Arrays, Arrays, int]:
    """Return the variables, (chains, draws, ...), the statistics, and the thinning.

    Until the variables are `settled`, the chains go on for as long again and keep every other draw.
    """
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    chains = [_Chain(density, rng, settings.max_depth) for rng in rngs]
    total, stopped = settings.chains * (settings.tune + settings.draws), threading.Event()

    def report(count: int) -> None:
        if stopped.is_set():
            raise KeyboardInterrupt
        bar.update(count)

    with (
        progress_bar(total, "Sampling", settings.progress) as bar,
        ThreadPoolExecutor(settings.cores or joblib.cpu_count()) as pool,
    ):
        try:
            step = _warm_up(chains, density, settings, partial(_on_each, pool, chains), report)
            kept: list[Arrays] = []
            for thinning in (2**k for k in range(MAX_DOUBLINGS + 1)):
                # The last draw of each pair is kept, so the earlier half is thinned once more.
                old = settings.draws // 2 * bool(kept)
                kept = [_thinned({n: v[-2 * old :] for n, v in each.items()}, 2) for each in kept]
                bar.total += settings.chains * (settings.draws - old) * thinning * bool(kept)
                new = _on_each(
                    pool, chains, _Chain.draw, settings.draws - old, thinning, step, report
                )
                kept = [_joined(kept[k : k + 1] + each) for k, each in enumerate(new)]
                statistics = _joined(kept, np.stack)
                if settled(variables := density.variables(statistics.pop("variables"))):
                    break
        finally:
            stopped.set()
    statistics |= {name: statistics[name].astype(int) for name in ("tree_depth", "n_steps")}
    return variables, statistics, thinning


def _on_each(pool: Any, chains: list[_Chain], method: Any, *given: Any) -> list[Any]:
    return list(pool.map(lambda chain: method(chain, *given), chains))


def _warm_up(
    chains: list[_Chain],
    density: Density,
    settings: Settings,
    on_each: Callable[..., list[Any]],
    report: Callable[[int], None],
) -> float:
    """Give the chains their metric and their greatest depth, and return their step."""
    size, dense = density.size, min(density.size - density.latent_size, _MAX_DENSE)
    ends = {round(share * settings.tune / _BATCH) * _BATCH for share in _WINDOW_ENDS}
    on_each(_Chain.use, _Metric(np.zeros(size), np.ones(size), np.eye(dense)))
    window, step, changes = _Window(size, dense), _FIRST_STEP, 0
    for done in range(0, settings.tune, _BATCH):
        count = min(_BATCH, settings.tune - done)
        moves = on_each(_Chain.move, count, step)
        for points, _ in moves:
            window.add(points)
        acceptance, changes = np.mean([each["acceptance_rate"] for _, each in moves]), changes + 1
        # The error of a step grows about as its square, which gives the way to the target.
        ratio = math.log(settings.target_accept) / math.log(np.clip(acceptance, 1e-3, 1 - 1e-9))
        step = min(step * min(ratio, 4.0) ** (0.4 / changes), _MAX_STEP)
        if done + count in ends and (metric := window.metric()):
            on_each(_Chain.use, metric)
            window, changes = _Window(size, dense), 0
        if done + count >= _WINDOW_ENDS[1] * settings.tune:
            enough = math.ceil(math.log2(settings.long_enough / step + 1))
            for chain in chains:
                chain.max_depth = min(enough, settings.max_depth)
        report(count * len(chains))
    return step
