"""Example data, and CDC's growth references. NOTICE.md holds their credit and terms."""

from dataclasses import replace
from importlib import resources

import numpy as np
import pandas as pd

from bayes_srgca.errors import check_choice, check_count
from bayes_srgca.lms.extended_bmi import with_extension
from bayes_srgca.lms.reading import read_lms
from bayes_srgca.lms.table import LmsTable

__all__ = ["cdc", "chickweight", "dutch_boys", "simulated_pancreas"]

#: The frames that a model file or the command can name.
EXAMPLES = ("chickweight", "dutch_boys", "simulated_pancreas")
# Each table's file, and the modified z-scores beyond which CDC's program flags a value, since 2016.
_CDC = {
    "weight": ("wtage.csv", (-5, 8)),
    "height": ("statage.csv", (-5, 4)),
    "bmi": ("bmiagerev.csv", (-4, 8)),
    "bmi_extended": ("bmiagerev.csv", (-4, 8)),
    "infant_weight": ("wtageinf.csv", (-5, 8)),
    "infant_length": ("lenageinf.csv", (-5, 4)),
    "infant_head": ("hcageinf.csv", (-5, 5)),
}


def cdc(measure: str, response: str | None = None) -> LmsTable:
    """Return one of CDC's growth references for the United States.

    Parameters
    ----------
    measure : str
        ``"weight"`` (kg), ``"height"`` (cm) or ``"bmi_extended"`` (kg/m²), from 2 to 20 years; or
        ``"infant_weight"``, ``"infant_length"`` (lying, cm) or ``"infant_head"`` (cm), from birth
        to 3 years. All are the tables of 2000, but for BMI above the 95th centile, which is from
        2022. ``"bmi"`` is the table of 2000 throughout, and warns above that centile.
    response : str, optional
        The name of the measurements' column; by default `measure`, without ``infant_`` and
        ``_extended``.

    Returns
    -------
    LmsTable
        Its time is ``Agemos``, the exact age in months: add 0.5 to an age in completed months. Its
        group is ``Sex``, 1 for boys and 2 for girls.

    Notes
    -----
    The tables are by the US National Center for Health Statistics, and in the public domain.
    """
    check_choice("measure", measure, _CDC)
    file, limits = _CDC[measure]
    if response is None:
        response = measure.removeprefix("infant_").removesuffix("_extended")
    with resources.as_file(resources.files(__name__) / "cdc2000" / file) as path:
        table = replace(read_lms(path, response), cdc_limits=limits)
    if measure == "bmi_extended":
        return with_extension(table)
    return replace(table, superseded=measure == "bmi")


def chickweight() -> pd.DataFrame:
    """Return the weights of 50 chicks on four protein diets, from hatching to day 21.

    Returns
    -------
    DataFrame
        578 rows of integers: ``weight`` (g), ``Time`` (days), ``Chick`` (1 to 50) and
        ``Diet`` (1 to 4).

    Notes
    -----
    This is ``ChickWeight`` from R's datasets package (R Core Team; GPL, version 2 or 3), after
    Crowder and Hand (1990), *Analysis of Repeated Measures*, example 5.3.
    """
    return _read("chickweight.csv")


def dutch_boys() -> pd.DataFrame:
    """Return one set of measurements for each of 748 Dutch boys aged 0 to 21.

    Returns
    -------
    DataFrame
        ``age`` (years), ``hgt`` (height, cm), ``wgt`` (weight, kg), ``bmi`` (kg/m²), ``hc`` (head
        circumference, cm), ``gen`` and ``phb`` (Tanner stages), ``tv`` (testicular volume, ml)
        and ``reg`` (region). Every column but ``age`` has missing values; ``hc`` has 46.

    Notes
    -----
    This is ``boys`` from the R package mice (van Buuren and Groothuis-Oudshoorn; GPL, version 2
    or later): a random tenth of the data behind the Dutch growth references of 1997, from
    Fredriks et al. (2000), *Pediatric Research* 47, 316-323.
    """
    return _read("dutch_boys.csv")


def simulated_pancreas(n: int = 44, seed: int | None = 1) -> pd.DataFrame:
    """Simulate lengths of the fetal pancreas, one for each pregnancy.

    The rows are invented, and no use as a clinical reference. They only have the form of the
    unpublished data of Jiao, Song, Xue and Yan (2024): a mean that rises ever more slowly, and a
    spread that grows.

    Parameters
    ----------
    n : int
        Number of rows.
    seed : int or None
        The same seed gives the same rows; None gives new ones on each call.

    Returns
    -------
    DataFrame
        ``days`` (gestational age, uniform on 98 to 280, in rising order) and ``length`` (mm, to
        one decimal). With u = (days − 98) / 182, the length is normal with mean
        8 + 32·(1 − exp(−1.8·u)) and SD 0.8 + 2.7·u.
    """
    n = check_count("n", n, 1, 10_000_000)
    rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0, 2**63 - 1))
    days = np.sort(rng.integers(98, 280, size=n, endpoint=True))
    progress = (days - 98) / 182
    length = rng.normal(8 + 32 * (1 - np.exp(-1.8 * progress)), 0.8 + 2.7 * progress)
    return pd.DataFrame({"days": days, "length": length.round(1)})


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
