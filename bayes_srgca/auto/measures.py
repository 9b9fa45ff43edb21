"""A model for each of many measures."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import pandas as pd

from bayes_srgca._runtime.each import for_each, require_any
from bayes_srgca.auto import auto_model, choose
from bayes_srgca.design.columns import as_frame, column_names, get_column
from bayes_srgca.design.options import OPTION_NAMES, StudyOptions
from bayes_srgca.errors import InputError, check_choice, check_jobs, check_seed, printable
from bayes_srgca.fits.measures import ByMeasure, Measures
from bayes_srgca.model import GrowthModel
from bayes_srgca.results.state import State

Arguments = dict[str, Any]

_DEFAULTS: Arguments = {
    name: each.default
    for name, each in inspect.signature(auto_model).parameters.items()
    if name not in ("data", "y")
}
#: The arguments that name columns, and those of them that belong to one measure.
_OWN = ("censored", "limit")
_COLUMNS = (
    *_OWN,
    "x",
    "by",
    "subject",
    "covariates",
    "groups",
    "weights",
    "cluster",
    "strata",
    "site",
)


def auto_models(
    data: Any,
    y: str | Sequence[str] | Mapping[str, Arguments],
    x: str | None = None,
    by: Any = None,
    subject: str | None = None,
    shape: str = "free",
    *,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> "Models":
    """Do as `auto_model` for each of many measures, on its own complete rows.

    A measure that fails is named in a warning and in ``failed``, and the others go on.

    Parameters
    ----------
    data : DataFrame or dict
    y : str, list or dict
        The measures' columns, or patterns with ``*`` and ``?``, such as ``"lh_*"``. A dict gives
        each its own arguments of `auto_model`, as in ``{"*": {}, "crp": {"step": 0.1}}``.
    x, by, subject, shape, **options
        As for `auto_model`. In `censored` and `limit`, ``{y}`` stands for the measure, as in
        ``"{y}_flag"``; a measure with no such column of flags is not censored.
    n_jobs : int, optional
        Processes, here and in the fits; -1 is one for each core. By default joblib's setting,
        which is one unless ``joblib.parallel_config`` says otherwise. No result depends on it.
    progress : bool
    """
    frame, n_jobs, failed = as_frame(data), check_jobs(n_jobs), dict[str, str]()
    shared = {"x": x, "by": by, "subject": subject, "shape": shape} | options
    measures = read_measures(frame, y, shared)
    tasks = {n: partial(_choose, own_columns(frame, n, a), n, a) for n, a in measures.items()}
    chosen = dict(for_each(tasks, "Choosing a model", failed, n_jobs, progress))
    require_any(chosen, failed)
    return Models({n: chosen[n] for n in measures if n in chosen}, failed, n_jobs)


class Models(ByMeasure[GrowthModel]):
    """The models of `auto_models`, by measure. It prints the call that makes each.

    Its methods take the arguments of `GrowthModel`'s, and `n_jobs`. Every measure gets the same
    seed, so each fit is the one that its model gives alone.
    """

    def __init__(
        self, chosen: dict[str, tuple[GrowthModel, str]], failed: dict[str, str], n_jobs: int | None
    ) -> None:
        super().__init__(list(chosen), failed)
        self._chosen, self._n_jobs = chosen, n_jobs

    def __getitem__(self, name: str) -> GrowthModel:
        return self._chosen[self._known(name)][0]

    def approximate(
        self,
        draws: int = 1000,
        seed: int | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Measures:
        """Approximate each measure's posterior."""
        return self._fits("approximate", n_jobs, progress, draws=draws, seed=check_seed(seed))

    def sample(
        self,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        *,
        sampler: str = "builtin",
        target_accept: float | None = None,
        cores: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Measures:
        """Sample each measure's posterior."""
        run = {"draws": draws, "tune": tune, "chains": chains, "seed": check_seed(seed)}
        how = {"sampler": sampler, "target_accept": target_accept, "cores": cores}
        return self._fits("sample", n_jobs, progress, **run, **how, progress=False)

    def fit(
        self, method: str | None = None, *, n_jobs: int | None = None, progress: bool = True
    ) -> Measures:
        """Return each measure's point estimate."""
        return self._fits("fit", n_jobs, progress, method=method)

    def _fits(self, engine: str, n_jobs: int | None, shown: bool, /, **settings: Any) -> Measures:
        tasks = {name: partial(_fit, model, engine, settings) for name, model in self.items()}
        failed, n_jobs = dict(self.failed), check_jobs(n_jobs) or self._n_jobs
        return Measures(self, for_each(tasks, "Fitting", failed, n_jobs, shown), failed)

    def __repr__(self) -> str:
        calls = [f"# {name}\n{description}" for name, (_, description) in self._chosen.items()]
        calls += [f"# {name} failed. {cause}" for name, cause in self.failed.items()]
        return printable("\n\n".join(calls))


def read_measures(frame: pd.DataFrame, y: Any, shared: Arguments) -> dict[str, Arguments]:
    """Return each measure's arguments. A wrong name is refused here, before any long work."""
    given = list(y) if isinstance(y, Iterable) and not isinstance(y, str) else [y]
    own = y if isinstance(y, Mapping) else {}
    if not given or not all(isinstance(each, str) for each in given):
        raise InputError(f"y must be names or patterns of columns, not {y!r}.")
    if not all(isinstance(each, Mapping) for each in own.values()):
        raise InputError("A dict y gives each measure a dict of arguments, as in {'bmi': {}}.")
    names, measures = column_names(frame), dict[str, Arguments]()
    for text in given:
        for key in shared | own.get(text, {}):
            check_choice("An argument", key, _DEFAULTS)
        found = [n for n in names if fnmatchcase(n, text.replace("[", "[[]"))]
        for name in found if found and is_pattern(frame, text) else [get_column(frame, text).name]:
            measures[name] = measures.get(name, shared) | own.get(text, {})
    if len(measures) > 1 and "{y}" not in str(shared.get("censored") or "{y}"):
        raise InputError(
            "A column of flags belongs to one measure. Name each measure's, as in '{y}_flag'."
        )
    measures = {name: _with_own_columns(name, each, names) for name, each in measures.items()}
    if shared.get("censored") and not any(each.get("censored") for each in measures.values()):
        raise InputError(f"No measure has a column of flags like {shared['censored']!r}.")
    others = {column for each in measures.values() for column in _named(each)}
    measures = {
        name: each for name, each in measures.items() if name in given or name not in others
    }
    for column in {column for each in measures.values() for column in _named(each)}:
        get_column(frame, column)
    if not measures:
        raise InputError(f"{y!r} matches only columns that have another role.")
    return measures


def is_pattern(frame: pd.DataFrame, text: str) -> bool:
    """Tell whether `text` stands for the columns that it matches, and is not one's name."""
    return bool({*text} & {*"*?"}) and text not in column_names(frame)


def own_columns(frame: pd.DataFrame, name: str, arguments: Arguments) -> pd.DataFrame:
    """Return what a worker needs of the table for one measure."""
    used = {name, *_named(arguments)}
    return frame.loc[:, [column in used for column in column_names(frame)]]


def _with_own_columns(name: str, arguments: Arguments, columns: list[str]) -> Arguments:
    texts = {key: text for key in _OWN if isinstance(text := arguments.get(key), str)}
    own = {key: text.replace("{y}", name) for key, text in texts.items()}
    if own.get("censored") != texts.get("censored") and own["censored"] not in columns:
        return arguments | dict.fromkeys([*_OWN, "censoring"])
    return arguments | own


def _named(arguments: Arguments) -> Iterator[str]:
    for value in (arguments[key] for key in _COLUMNS if key in arguments):
        listed = isinstance(value, Iterable) and not isinstance(value, str)
        yield from (each for each in (value if listed else [value]) if isinstance(each, str))


def _choose(frame: pd.DataFrame, name: str, given: Arguments) -> tuple[GrowthModel, str]:
    arguments = _DEFAULTS | given
    options = StudyOptions(**{key: arguments.pop(key) for key in OPTION_NAMES})
    return choose(frame, name, options=options, **arguments)


def _fit(model: GrowthModel, engine: str, settings: Arguments) -> State:
    # A model keeps the arrays that a fit makes of its rows, so a copy is fitted.
    return replace(getattr(deepcopy(model), engine)(**settings).state)
