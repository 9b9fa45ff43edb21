"""Whether the sites' shifts change with age."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_srgca._types import Floats, Ints
from bayes_srgca.auto.curves import Arguments, Roles
from bayes_srgca.auto.trials import Trials
from bayes_srgca.design.sites import AgeBasis
from bayes_srgca.results.distribution import Reference

#: Curves that are not needed shrink to almost nothing, so weak evidence will do.
_ALPHA = 0.05


def with_site_curves(
    chart: Arguments, table: pd.DataFrame, roles: Roles, notes: list[str]
) -> Arguments:
    """Add the sites' curves, if the z-scores of a fit without them follow age within sites."""
    trials, label = Trials(table, roles.options.given, "aic"), "one shift for each site"
    trials.score(label, chart)
    trials.report_failures(label, notes)
    if label not in trials.fits:
        return chart
    fit = trials.fits[label]
    (design, _, _, rows), term = fit.state.rows, fit.spec.site
    assert term is not None
    if (basis := AgeBasis.fitted_to(str(roles.x), rows, len(term.levels))) is None:
        return chart
    z = np.nan_to_num(design.observations.scores(Reference(design, fit.draws).zscores)[0])
    z = z * (1.0 if design.observations.weight is None else design.observations.weight)
    p_value = _p_value(z, basis(rows), term.codes(rows), design.subject)
    if not p_value < _ALPHA:
        return chart
    notes.append(f"Within each {term.column}, scores follow {roles.x}, so each gets a curve.")
    return chart | {"site_curves": True}


def _p_value(z: Floats, columns: Floats, site: Ints, subject: Ints) -> float:
    """Test the variance of the sites' coefficients by the sum of their squared scores.

    Its mean and variance are those under random signs of the subjects, and give a scaled χ².
    """
    frame = pd.DataFrame(columns)
    terms = (frame - frame.groupby(site).transform("mean")).mul(z, axis=0)
    by_subject = terms.groupby([site, subject]).sum()
    statistic = np.square(by_subject.groupby(level=0).sum().to_numpy()).sum()
    mean = np.square(by_subject.to_numpy()).sum()
    squares = sum(np.square(s.T @ s).to_numpy().sum() for _, s in by_subject.groupby(level=0))
    variance = 2 * (squares - np.square(np.square(by_subject.to_numpy()).sum(axis=1)).sum())
    if not variance > 0:
        return 1.0
    return float(chdtrc(2 * mean**2 / variance, 2 * mean * statistic / variance))
