"""Search the sizes of the splines, and the index of σ, by AIC or BIC."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._runtime.parallel import run_tasks
from bayes_srgca._runtime.progress import tracked
from bayes_srgca.core.arrays import ON_FLOOR
from bayes_srgca.design.terms import Category
from bayes_srgca.errors import (
    FitWarning,
    InputError,
    check_choice,
    check_jobs,
    printable,
    recording,
    warn,
)
from bayes_srgca.fits.estimate import Estimate
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.selection.candidates import Candidate, list_candidates

_OPTIONS = ["df", "degree", "sigma_index", "sigma_df", "sigma_degree"]
_SCORES = ["n_parameters", "loglik", "aic", "bic"]
_SHOWN_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The outcome of `select`.

    Attributes
    ----------
    table : DataFrame
        A row per fitted candidate, best first: its options, ``n_parameters``, ``loglik``,
        ``aic``, ``bic``, ``delta`` (the criterion minus the best), ``warnings``, and its
        ``formula`` and ``sigma``.
    failures : DataFrame
        The options of each candidate that could not be ranked, and the ``cause``.
    best : GrowthModel
        The first of `table`, with the priors of the model that was given.
    estimate : Estimate
        Its fit.
    criterion : str
    """

    table: pd.DataFrame
    failures: pd.DataFrame
    best: GrowthModel
    estimate: Estimate
    criterion: str

    def __repr__(self) -> str:
        return printable(f"{self._heading()}\n{self._top().to_string()}")

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self._top().to_html()}"

    def _heading(self) -> str:
        ranked, failed = len(self.table), len(self.failures)
        return f"Selection by {self.criterion.upper()}: {ranked:,} ranked, {failed:,} failed"

    def _top(self) -> pd.DataFrame:
        return self.table[[*_OPTIONS, *_SCORES, "delta"]].head(_SHOWN_ROWS).round(2)


def select(
    model: GrowthModel,
    *,
    df: Any = None,
    degree: Any = None,
    sigma_df: Any = None,
    sigma_degree: Any = None,
    sigma_index: Any = None,
    criterion: str = "bic",
    method: str = "ml",
    n_jobs: int | None = None,
    progress: bool = True,
) -> Selection:
    """Fit every combination of the listed options to the model's rows, and rank the fits.

    An option that is left out keeps the model's value. If all are left out, the mean and σ
    each get zero to four interior knots, and the number that the model has.

    Parameters
    ----------
    model : GrowthModel
        Gives the rows, the shapes and all other terms.
    df, degree : int or sequence of int, optional
        For every ``s()`` in the mean. One with a list of knots keeps them. If the model has
        ``df='auto'``, ``"auto"`` among the values keeps that; its df in the table is empty.
    sigma_df, sigma_degree : int or sequence of int, optional
        For the ``s()`` of σ.
    sigma_index : str or sequence of str, optional
        ``"marginal_mean"``, ``"conditional_mean"``, a numeric column of the model, or ``"1"``
        for a constant σ.
    criterion : {"bic", "aic"}
        Both use the exact likelihood. BIC's sample size is the number of rows.
    method : {"ml", "irls"}
        IRLS is faster, but stops short of the maximum where σ follows a mean.
    n_jobs : int, optional
        As in joblib: −1 uses every core. Unset, ``joblib.parallel_config`` decides.
    progress : bool

    Returns
    -------
    Selection
    """
    if not isinstance(model, GrowthModel):
        raise InputError(f"select takes a GrowthModel to start from, not {type(model).__name__}.")
    check_choice("criterion", criterion, ("bic", "aic"))
    check_choice("method", method, ("ml", "irls"))
    spec = problem_of(model).spec
    candidates = list_candidates(spec, df, degree, sigma_df, sigma_degree, sigma_index)
    # A time that only σ used is no longer a predictor once σ has another index.
    used = [each.x for each in spec.factors if not isinstance(each, Category)]
    used += [spec.correlation.call.x] if spec.correlation else []
    kept = any(spec.time in each.columns for each in used)
    data = model.data.assign(**spec.response.read(model.data))  # flags that are not doubted again
    options: dict[str, Any] = spec.arguments | {"time": spec.time if kept else None}
    build = partial(GrowthModel, data=data, priors=model.priors, **options)
    tasks = [partial(_fit_candidate, build, method, candidate) for candidate in candidates]
    rows = list(tracked(run_tasks(tasks, check_jobs(n_jobs)), len(tasks), "select", progress))
    table, failures = _rank(rows, criterion)
    best = build(formula=table.at[0, "formula"], sigma=table.at[0, "sigma"])
    return Selection(table, failures, best, best.fit(method), criterion)


def _fit_candidate(
    build: partial[GrowthModel], method: str, candidate: Candidate
) -> dict[str, Any]:
    """Fit one candidate, and return its row; a ``cause`` keeps it out of the ranking."""
    row = candidate._asdict()
    if candidate.cause:
        return row
    try:
        with recording(quiet=True) as messages:
            fit = build(formula=candidate.formula, sigma=candidate.sigma).fit(method)
            # On its floor, σ gains as much likelihood as the floor allows, whatever the data.
            on_floor = fit.residuals()["sigma"].min() < ON_FLOOR * fit.spec.sigma.floor
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return row | {"cause": str(error) or type(error).__name__}
    if on_floor or not (fit.converged and math.isfinite(fit.loglik)):
        return row | {"cause": " ".join(fit.state.warnings) or "σ is on its floor."}
    return row | {name: getattr(fit, name) for name in _SCORES} | {"warnings": " ".join(messages)}


def _rank(rows: list[dict[str, Any]], criterion: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    every = pd.DataFrame(rows).astype({name: "Int64" for name in _OPTIONS if name != "sigma_index"})
    failed = every["cause"] != ""
    failures = every.loc[failed, [*_OPTIONS, "cause"]].reset_index(drop=True)
    if failed.all():
        raise InputError(
            f"None of the {len(rows):,} candidates could be fitted. The first: {rows[0]['cause']}"
        )
    if failed.any():
        warn(
            f"{failed.sum():,} of {len(rows):,} candidates could not be ranked; .failures has "
            f"the causes. The first: {failures.at[0, 'cause']}",
            FitWarning,
        )
    table = every[~failed].sort_values(criterion, kind="stable", ignore_index=True)
    # Penalised curves have fractional degrees of freedom.
    if (table["n_parameters"] % 1 == 0).all():
        table = table.astype({"n_parameters": int})
    table["delta"] = table[criterion] - table[criterion].min()
    return table[[*_OPTIONS, *_SCORES, "delta", "warnings", "formula", "sigma"]], failures
