"""From a study's outcomes to measures of performance, each with its Monte Carlo error."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.errors import FitWarning, InputError, check_count, warn
from bayes_srgca.study.methods import CRITICAL_Z, METHODS, MethodResult
from bayes_srgca.study.store import opened

MAX_DATASETS = 1_000_000


def summarize(study: Any, *, datasets: int | None = None, points: bool = False) -> pd.DataFrame:
    """Return how each method fared, on the model's scale. The study need not have finished.

    Parameters
    ----------
    study : path or list of paths
        Files that `run` wrote.
    datasets : int, optional
        Use only the first so many data sets, to compare methods on the same ones.
    points : bool
        Give a row for each point of a curve, with its ``truth`` and the mean ``estimate``,
        ``lower`` and ``upper``. By default a curve's measures are averaged over its points.

    Returns
    -------
    DataFrame
        A row per ``setting``, ``method`` and ``quantity``. The measures are ``bias``; ``se``, the
        SD of the estimates; ``estimated_se``, the mean of their standard errors; ``rmse``;
        ``coverage``, the share of the method's 95% intervals that hold the truth; and
        ``normal_coverage``, the same for estimate ± 1.96 SE. Each has its Monte Carlo standard
        error in a column that ends in ``_mcse``. They rest on ``datasets`` fits, of which
        ``unconverged`` failed their convergence check; ``failed`` more gave no result.
        ``lost_refits`` counts the bootstrap refits that failed or did not converge.
    """
    most = MAX_DATASETS if datasets is None else check_count("datasets", datasets, 2, MAX_DATASETS)
    tables = {}
    for file in study if isinstance(study, list | tuple) else [study]:
        with opened(file, create=False) as store:
            for setting, method, targets, outcomes in store.read(most):
                key = (setting, list(METHODS).index(method))
                if key in tables:
                    raise InputError(f"Two of the files hold {method} results for {setting!r}.")
                _warn_of_failures(setting, method, outcomes)
                table = performance(targets, outcomes, points)
                tables[key] = table.assign(setting=setting, method=method)
    if not tables:
        raise InputError(f"{study!r} holds no results yet.")
    table = pd.concat([tables[key] for key in sorted(tables)], ignore_index=True)
    return table[["setting", "method", *table.columns[:-2]]]


def _warn_of_failures(setting: str, method: str, outcomes: list[MethodResult]) -> None:
    causes = [each.problem for each in outcomes if not len(each.values)]
    if causes:
        warn(
            f"In {setting!r}, {method} gave no result for {len(causes):,} of {len(outcomes):,} "
            f"data sets, so its measures describe only the others. The first cause: {causes[0]}",
            FitWarning,
        )


def performance(targets: pd.DataFrame, outcomes: list[MethodResult], points: bool) -> pd.DataFrame:
    """Return the rows of `summarize` for one setting and method."""
    fitted = [each for each in outcomes if len(each.values)]
    count = len(fitted)
    # No measure is given for fewer than two fits.
    values = np.array([each.values for each in fitted]) if count > 1 else np.nan
    values = np.broadcast_to(values, (max(count, 2), len(targets), 4))
    terms = _terms(values, targets["truth"].to_numpy())
    if points:
        table = targets.copy()
        table[["estimate", "lower", "upper"]] = values.mean(axis=0)[:, [0, 2, 3]]
    else:
        quantity = targets["quantity"]
        table = pd.DataFrame({"quantity": quantity.unique()})
        groups = [(quantity == name).to_numpy() for name in table["quantity"]]
        terms = {
            name: np.column_stack([each[:, group].mean(axis=1) for group in groups])
            for name, each in terms.items()
        }
    for name, each in terms.items():
        table[name] = each.mean(axis=0)
        table[f"{name}_mcse"] = each.std(axis=0, ddof=1) / np.sqrt(len(each))
    return table.assign(
        datasets=count,
        unconverged=sum(bool(each.problem) for each in fitted),
        failed=len(outcomes) - count,
        lost_refits=sum(each.lost for each in fitted),
    )


def _terms(values: Floats, truth: Floats) -> dict[str, Floats]:
    """Write each measure as a mean over data sets of terms; shape (data sets, targets).

    A root is made linear by the delta method. The terms' spread then gives the Monte Carlo
    error, with no assumption of normality, and also for an average over correlated points.
    """
    estimate, se, lower, upper = np.moveaxis(values, -1, 0)
    error, count = estimate - truth, len(values)
    missing = 0 * se

    def root(squares: Floats) -> Floats:
        value = np.sqrt(squares.mean(axis=0))
        return value / 2 + squares / (2 * np.where(value > 0, value, 1.0))

    return {
        "bias": error,
        "se": root((error - error.mean(axis=0)) ** 2 * count / (count - 1)),
        "estimated_se": se,
        "rmse": root(error**2),
        "coverage": ((lower <= truth) & (truth <= upper)) + missing,
        "normal_coverage": (np.abs(error) <= CRITICAL_Z * se) + missing,
    }
