"""Running a study, in parallel and from where it last stopped."""

import itertools
import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._runtime.parallel import run_tasks
from bayes_srgca._runtime.progress import tracked
from bayes_srgca.errors import InputError, check_choice, check_count, check_jobs
from bayes_srgca.study.case import Case
from bayes_srgca.study.methods import METHODS, MethodResult
from bayes_srgca.study.setting import Setting, read_settings
from bayes_srgca.study.store import opened
from bayes_srgca.study.summary import MAX_DATASETS, summarize

# What an unlucky data set can cause. Anything else is a fault, and stops the study.
_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)
# If none of so many data sets gives a model, the setting is at fault and not the luck of the draw.
_MAX_TRIES = 20
_DEFAULT_METHODS = ("naive", "irls", "ml")

_Options = dict[str, dict[str, int]]


def run(
    settings: Any,
    out: str | os.PathLike[str],
    *,
    datasets: int = 1000,
    methods: Sequence[str] | None = None,
    refits: int = 200,
    ml_refits: int = 0,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    seed: int = 1,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit each method to simulated data sets, and compare the results with the truth.

    Each fit is saved as it ends, and a later call makes only those that are missing. So a study
    resumes after a kill, and can be given more data sets, methods or settings. A fit depends on
    `seed` and its data set's number, but not on the order of the work or on who does it.

    Parameters
    ----------
    settings : path, list of paths, or dict
        Setting files in TOML, or folders of them; or a dict from names to such files' contents.
    out : path
        The study's file, such as ``"study.sqlite"``.
    datasets : int
        The number of data sets a setting. All methods get the same ones.
    methods : sequence of {"naive", "irls", "ml", "posterior", "approximate"}, optional
        ``"naive"`` is a constant σ, with sandwich standard errors for β and the mean. By
        default the first three, less IRLS for a model with a family, a correlation or
        ``df='auto'``.
    refits, ml_refits : int
        Bootstrap refits for each IRLS and each ML estimate; with 0 there are no intervals.
    draws, tune, chains : int
        For each posterior, as in `GrowthModel.sample`. An approximate one has `draws` in all.
    seed : int
    n_jobs : int, optional
        The number of processes; -1 is one a core. ``joblib.parallel_config`` can name another
        backend, such as a Dask cluster.
    progress : bool

    Returns
    -------
    DataFrame
        ``summarize(out, datasets=datasets)``.
    """
    named = read_settings(settings)
    datasets = check_count("datasets", datasets, 2, MAX_DATASETS)
    seed = check_count("seed", seed, 0, 2**63 - 1)
    n_jobs = check_jobs(n_jobs)
    asked = _options(
        _DEFAULT_METHODS if methods is None else methods, refits, ml_refits, draws, tune, chains
    )
    targets, options = {}, {}
    for name, setting in named.items():
        case = _first_case(name, setting, seed)
        targets[name], options[name] = case.targets(), dict(asked)
        if case.problem.extended and "irls" in asked:
            if methods is not None:
                raise InputError(
                    f"The setting {name!r} has a family, a correlation, df='auto' or a shape with "
                    "a turn, which IRLS does not cover. Use the method 'ml'."
                )
            del options[name]["irls"]
    with opened(out, create=True) as store:
        finished = {}
        for name, setting in named.items():
            for method, arguments in options[name].items():
                plan = {"setting": setting.identity, "seed": seed} | arguments
                if method == "approximate":  # release 0.1 drew from the normal at the mode instead
                    plan["chains"] = 2
                store.begin(name, method, plan, targets[name])
                finished[name, method] = store.finished(name, method)
        tasks = []
        # Settings take turns, so that an unfinished study says something about each.
        for dataset, (name, setting) in itertools.product(range(datasets), named.items()):
            due = {m: each for m, each in options[name].items() if dataset not in finished[name, m]}
            if due:
                tasks.append(partial(_fit, name, setting, len(targets[name]), seed, dataset, due))
        for result in tracked(run_tasks(tasks, n_jobs, False), len(tasks), "study", progress):
            store.add(*result)
    return summarize(out, datasets=datasets)


def simulate(setting: Any, dataset: int = 0, seed: int = 1) -> pd.DataFrame:
    """Return the data set that `run` fits, to look at or to give to another program.

    Parameters
    ----------
    setting : path or dict
        One setting, in any form that `run` takes.
    dataset : int
        Its number, from 0.
    seed : int
    """
    first, *others = read_settings(setting).values()
    if others:
        raise InputError(f"simulate() takes one setting, not {len(others) + 1}. Name one file.")
    seed = check_count("seed", seed, 0, 2**63 - 1)
    return first.simulate(seed, check_count("dataset", dataset, 0, MAX_DATASETS))


def _options(
    methods: Sequence[str], refits: int, ml_refits: int, draws: int, tune: int, chains: int
) -> _Options:
    """Return the options of each chosen method."""
    chosen = list(methods) if isinstance(methods, list | tuple) and methods else [methods]
    for method in chosen:
        check_choice("A method", method, METHODS)
    options: _Options = {
        "naive": {},
        "irls": {"refits": check_count("refits", refits, 0, 1_000_000)},
        "ml": {"refits": check_count("ml_refits", ml_refits, 0, 1_000_000)},
        "posterior": {
            "draws": check_count("draws", draws, 2, 1_000_000),
            "tune": check_count("tune", tune, 10, 1_000_000),
            "chains": check_count("chains", chains, 1, 1000),
        },
        "approximate": {"draws": check_count("draws", draws, 2, 1_000_000)},
    }
    return {method: arguments for method, arguments in options.items() if method in chosen}


def _first_case(name: str, setting: Setting, seed: int) -> Case:
    """Return the first data set whose model can be built."""
    for dataset in range(_MAX_TRIES):
        try:
            return Case(setting, seed, dataset)
        except InputError as error:
            cause = error
    raise InputError(f"In the setting {name!r}: {cause}")


def _fit(
    name: str, setting: Setting, targets: int, seed: int, dataset: int, options: _Options
) -> tuple[str, int, dict[str, MethodResult]]:
    def failure(cause: object) -> MethodResult:
        return MethodResult(np.empty((0, 4)), str(cause) or repr(cause))

    try:
        case = Case(setting, seed, dataset)
    except _FAILURES as error:
        return name, dataset, dict.fromkeys(options, failure(error))
    outcomes = {}
    for method, arguments in options.items():
        method_seed = int(setting.stream(seed, dataset, method).generate_state(1)[0])
        try:
            outcome = METHODS[method](case, method_seed, **arguments)
        except _FAILURES as error:
            outcome = failure(error)
        if len(outcome.values) not in (0, targets):
            outcome = failure("the model has other parameters than for the first data set")
        elif not np.isfinite(outcome.values[:, 0]).all():
            outcome = failure("an estimate is not finite")
        outcomes[method] = outcome
    return name, dataset, outcomes
