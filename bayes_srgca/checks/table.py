"""The table that ``check()`` returns."""

import textwrap
from typing import NamedTuple

import pandas as pd

from bayes_srgca.checks.statistics import ALPHA
from bayes_srgca.checks.windows import Stretch
from bayes_srgca.errors import printable

COLUMNS = ("passed", "p_value", "verdict")
_Q_TITLE = "Q statistics (.q_statistics); in a group, a deviate beyond ±2 hints at misfit:"


class Verdict(NamedTuple):
    """A row of the table; whether a failure lies only in the steps between visits; and where."""

    passed: bool
    p_value: float
    verdict: str
    forecast_only: bool = False
    stretches: tuple[Stretch, ...] = ()

    @classmethod
    def of_pass(cls, p_value: float, if_passed: str, alpha: float = ALPHA) -> "Verdict":
        """Return a pass, in the words `if_passed` unless there is a clear departure."""
        small = "There is a departure, but it is too small to matter for the centiles."
        return cls(True, p_value, small if p_value <= alpha else if_passed)


class VerdictTable(pd.DataFrame):
    """A frame that shows its sentences whole; pandas would cut them at 50 characters.

    Attributes
    ----------
    q_statistics : DataFrame
    forecast_only : list of str
        The failed checks that bear on forecasts and scores given a history, but not on the chart.
    failed_ages : DataFrame
        The chart's groups, ``start``, ``end`` and ``verdict``, for each stretch of time that fails.
    """

    _metadata = ["q_statistics", "forecast_only", "failed_ages"]  # noqa: RUF012 (for pandas)
    q_statistics: pd.DataFrame
    forecast_only: list[str]
    failed_ages: pd.DataFrame

    def __repr__(self) -> str:
        if tuple(self.columns) != COLUMNS:
            return printable(super().__repr__())
        verdicts = "\n".join(
            textwrap.fill(
                f"{name:<12}{'passed' if passed else 'FAILED'}  p={p_value:<8.2g}{verdict}",
                100,
                subsequent_indent=" " * 30,
            )
            for name, passed, p_value, verdict in self.itertuples()
        )
        return printable(f"{verdicts}\n\n{_Q_TITLE}\n{self._shown_q().to_string()}")

    def _repr_html_(self) -> str:
        verdicts = self.to_html(float_format="{:.2g}".format)
        return f"{verdicts}<p>{_Q_TITLE}</p>{self._shown_q().to_html()}"

    def _shown_q(self) -> pd.DataFrame:
        table = self.q_statistics.rename_axis(None)
        shown = table.astype(float).map("{:.2f}".format).assign(rows=table["rows"].astype(str))
        return shown.mask(table.isna(), "")
