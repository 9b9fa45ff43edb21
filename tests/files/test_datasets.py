import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_srgca import datasets
from bayes_srgca.errors import InputError


def test_the_chicks_are_those_of_r():
    # R 4.2.2: colSums(sapply(ChickWeight, function(x) as.numeric(as.character(x))))
    chicks = datasets.chickweight()
    assert len(chicks) == 578
    assert chicks.sum().to_dict() == {"weight": 70411, "Time": 6195, "Chick": 14884, "Diet": 1292}


def test_the_boys_are_those_of_mice():
    # mice 3.15.0: colSums(is.na(boys)), and colSums(na.rm = TRUE) of the measurements
    boys = datasets.dutch_boys()
    assert len(boys) == 748
    assert boys.isna().sum().tolist() == [0, 20, 4, 21, 46, 503, 503, 522, 3]
    sums = [6850.832, 96206.5, 27641.971, 13135.84, 36157.2, 2688]
    np.testing.assert_allclose(boys.select_dtypes("number").sum(), sums, rtol=1e-12)


def test_the_simulated_pancreas_has_its_documented_distribution():
    rows = datasets.simulated_pancreas(20_000)
    u = (rows["days"] - 98) / 182
    z = (rows["length"] - 8 - 32 * (1 - np.exp(-1.8 * u))) / (0.8 + 2.7 * u)
    assert (u.min(), u.max()) == (0, 1)
    assert stats.kstest(z, "norm").pvalue > 1e-4


def test_the_seed_fixes_the_simulated_rows():
    pd.testing.assert_frame_equal(datasets.simulated_pancreas(), datasets.simulated_pancreas(44, 1))
    assert not datasets.simulated_pancreas(seed=2).equals(datasets.simulated_pancreas())
    with pytest.raises(InputError, match="n must be"):
        datasets.simulated_pancreas(0)
