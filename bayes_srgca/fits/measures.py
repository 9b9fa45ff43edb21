"""The fits of many measures, as one reference."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from bayes_srgca._runtime.atomic import replacing
from bayes_srgca._runtime.each import Shelf, for_each, require_any
from bayes_srgca.checks.table import COLUMNS
from bayes_srgca.design.columns import as_frame
from bayes_srgca.errors import InputError, check_positive, suggest
from bayes_srgca.files.source import as_path
from bayes_srgca.fits.estimate import Bootstrap, Estimate
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.results.display import Display, Displayed
from bayes_srgca.results.probs import Probs
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import beside, is_extreme, with_room_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AnyFit = Posterior | Estimate | Bootstrap
_Value = TypeVar("_Value")

_UNSAVED = "The saved file does not say why."
_SCORES = ("z", "z_se", "z_lower", "z_upper", "centile", "centile_lower", "centile_upper")


def fit_of(state: State) -> AnyFit:
    """Return the result of a state's kind."""
    if state.kind in ("posterior", "prior"):
        return Posterior(state)
    return Estimate(state) if state.kind == "estimate" else Bootstrap(state)


class ByMeasure(Mapping[str, _Value]):
    """A mapping of the measures that worked; ``failed`` has the cause for each of the others."""

    def __init__(self, names: list[str], failed: Mapping[str, str]) -> None:
        self._names, self.failed = names, dict(sorted(failed.items()))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def _known(self, name: str) -> str:
        if name in self.failed:
            raise KeyError(f"{name!r} failed. {self.failed[name]}")
        if name not in self._names:
            raise KeyError(f"There is no measure {name!r}. {suggest(name, self._names)}")
        return name


class Measures(Displayed, ByMeasure[AnyFit]):
    """A fit for each measure: ``fits["bmi"]`` has all the methods of a single one.

    The methods here take the arguments of a single fit's. If one fails for some measures, a warning
    names them with the cause, and the others go on.

    Attributes
    ----------
    failed : dict
        The cause, for each measure that has no fit.
    """

    def __init__(
        self, order: Iterable[str], states: Iterable[tuple[str, State]], failed: Mapping[str, str]
    ) -> None:
        self._states = Shelf(states)
        done = set(self._states)
        require_any(done, failed)
        super().__init__([name for name in order if name in done], failed)

    def __getitem__(self, name: str) -> AnyFit:
        return fit_of(self._states[self._known(name)])

    def zscores(
        self,
        new: Any,
        history: Any = None,
        level: float = 0.95,
        progress: bool = True,
        *,
        extreme: float = 1.96,
    ) -> pd.DataFrame:
        """Score every measure of each row.

        Returns
        -------
        DataFrame
            `new` with each measure's scores under its name, as ``bmi_z`` and ``bmi_centile``; they
            are empty for a measure that `new` lacks. ``n_scored`` counts a row's scores, and
            ``n_extreme`` those beyond ±`extreme`. A censored value counts as extreme only if
            all that it may stand for is.
        """
        check_positive("extreme", extreme, 1.96)
        frame = as_frame(new, "new")

        def score(fit: AnyFit) -> pd.DataFrame:
            added = fit.zscores(frame, history, level, False).iloc[:, frame.shape[1] :]
            return added.filter([*_SCORES, "p_main", "censored"]).copy()

        found = dict(self._each(score, "Scoring", progress))
        columns, counts = dict[str, Any](), np.zeros((2, len(frame)), int)
        for name in self:
            scores = found.get(name, pd.DataFrame(np.nan, frame.index, list(_SCORES)))
            columns |= {f"{name}_{key}": values.array for key, values in scores.items()}
            z, side = scores["z"], scores.get("censored", "none")
            counts += np.array([z.notna(), is_extreme(z, side, extreme)])
        added = pd.DataFrame(columns | {"n_scored": counts[0], "n_extreme": counts[1]}, frame.index)
        return pd.concat([with_room_for(frame, added), added], axis=1)

    def quantiles(self, new: Any = None, probs: Probs = "who", level: float = 0.95) -> pd.DataFrame:
        """Return the measures' quantiles in one long table, whose first column is ``measure``."""
        found = self._each(lambda fit: fit.quantiles(new, probs, level), "Quantiles")
        tables = [beside(table, {"measure": name}) for name, table in found]
        table = pd.concat(tables, ignore_index=True)
        return table[["measure", *table.columns.drop("measure")]]

    def check(self, seed: int | None = 0) -> pd.DataFrame:
        """Return every measure's verdicts, indexed by ``measure`` and ``check``.

        A measure that has no fit, or could not be checked, fails the check ``fit``.
        """
        failed = dict(self.failed)
        found = dict(
            self._each(lambda fit: pd.DataFrame(fit.check(seed)), "Checking", True, failed)
        )
        for name, cause in failed.items():
            found[name] = pd.DataFrame([(False, np.nan, cause)], ["fit"], list(COLUMNS))
        return pd.concat(found, names=["measure", "check"])

    def with_sites(self, controls: Any) -> "Measures":
        """Return fits that also know the sites of some controls."""
        return self._changed(lambda fit: fit.with_sites(controls), "Adding sites")

    def with_data(self, data: Any) -> "Measures":
        """Return loaded fits with their rows again, from the table that was fitted."""
        return self._changed(lambda fit: fit.with_data(data), "Finding the rows")

    def plot_profile(self, new: Any, level: float = 0.95, *, extreme: float = 1.96) -> "Figure":
        """Draw one person's z-scores with their intervals, a measure to a line.

        `new` is that person's row. Scores beyond ±`extreme` are marked.
        """
        from bayes_srgca.plots.profile import plot_profile

        if len(frame := as_frame(new, "new")) != 1:
            raise InputError(
                f"A profile is of one row, and new has {len(frame):,}. Pass new.iloc[[0]], say."
            )
        scores = self.zscores(frame, level=level, extreme=extreme).iloc[0]
        return plot_profile(scores, list(self), level, extreme)

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write one file that `load` opens. It holds no row or id, unless `include_data`."""
        from bayes_srgca.fits.storage import state_bytes, write_measures

        # A cause may quote a cell or an id.
        failed = self.failed if include_data else dict.fromkeys(self.failed, _UNSAVED)
        contents = (state_bytes(self._states[name], include_data) for name in self)
        with replacing(as_path(path)) as scratch:
            write_measures(scratch, list(self), contents, failed)

    def _each(
        self,
        work: Callable[[AnyFit], _Value],
        doing: str,
        progress: bool = True,
        failed: dict[str, str] | None = None,
    ) -> Iterator[tuple[str, _Value]]:
        causes: dict[str, str] = {}
        tasks = {name: partial(lambda name: work(self[name]), name) for name in self}
        yield from for_each(tasks, doing, causes, 1, progress)
        require_any(len(self) - len(causes), causes)
        if failed is not None:
            failed |= causes

    def _changed(self, change: Callable[[AnyFit], AnyFit], doing: str) -> "Measures":
        """Return the changed fits. One that cannot be changed stays as it is."""
        failed: dict[str, str] = {}

        def states() -> Iterator[tuple[str, State]]:
            yield from self._each(lambda fit: replace(change(fit).state), doing, True, failed)
            yield from ((name, self._states[name]) for name in failed)

        return Measures(self, states(), self.failed)

    def _display(self) -> Display:
        facts = {}
        for name in self:
            state = self._states[name]
            facts[name] = f"{state.info['rows']:,} rows, {state.spec.response.label}"
            facts[name] += "" if state.info.get("converged", True) else "; did not converge"
        failures = [f"{name!r} has no fit. {cause}" for name, cause in self.failed.items()]
        return Display(f"Fits of {len(self):,} measures", facts, failures)
