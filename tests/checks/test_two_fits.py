from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from check_cases import (
    chick_bootstrap,
    chick_fit,
    chick_model,
    cross_section,
    cross_section_model,
    small_posterior,
)

import bayes_srgca as sg


@pytest.mark.slow
def test_the_table_holds_each_fits_own_numbers():
    first = small_posterior()
    second = cross_section_model(first.data).fit().bootstrap(200, seed=1, progress=False)
    new = {"age": [2.0, 8.0]}
    table = sg.compare(first, second, new, probs=[0.1, 0.9], level=0.8)
    assert table["quantity"].unique().tolist() == ["parameter", "mean", "sigma", "quantile"]
    assert table.attrs["warnings"] == []
    at = table.query("quantity == 'sigma'")["age"]
    for quantity, call in {
        "parameter": lambda fit: fit.summary(0.8),
        "mean": lambda fit: fit.mean(new, 0.8),
        "sigma": lambda fit: fit.sigma(at, 0.8),
        "quantile": lambda fit: fit.quantiles(new, [0.1, 0.9], 0.8),
    }.items():
        rows, a, b = table[table["quantity"] == quantity], call(first), call(second)
        ses = (a["estimate"] - b["estimate"]) / np.maximum(a["se"], b["se"])
        np.testing.assert_allclose(rows["difference_ses"], ses)
        widths = (a["upper"] - a["lower"]) / (b["upper"] - b["lower"])
        np.testing.assert_allclose(rows["width_ratio"], widths)
    assert rows[["where", "prob"]].to_numpy().tolist()[1] == ["age 2", 0.9]


@pytest.mark.slow
def test_ml_and_irls_agree_on_the_conditional_chick_model_only():
    table = sg.compare(chick_fit("conditional", "ml"), chick_bootstrap("conditional"))
    assert not table["disagree"].any()
    with pytest.warns(sg.FitWarning, match="mean curves disagree .* Diet 1, Time 21"):
        sg.compare(chick_fit("marginal", "ml"), chick_bootstrap("marginal"))


@pytest.mark.slow
def test_the_posterior_and_irls_agree_on_the_conditional_chick_model_only():
    def compare(index):
        posterior = chick_model(index).sample(seed=1, cores=1, progress=False)
        return sg.compare(posterior, chick_bootstrap(index), probs=[0.03, 0.97])

    assert not compare("conditional")["disagree"].any()
    with pytest.warns(sg.FitWarning, match="mean curves disagree .* Diet 1, Time 21"):
        table = compare("marginal")
    row = table.query("quantity == 'mean' and Diet == 1 and Time == 21").iloc[0]
    assert row["disagree"]
    assert row["estimate_first"] == pytest.approx(213, abs=row["se_first"] / 2)
    assert row["estimate_second"] == pytest.approx(168, abs=0.5)


def test_bands_of_very_different_width_are_reported():
    wide = cross_section_model(cross_section(1)).fit().bootstrap(50, seed=1, progress=False)
    state = wide.state
    shrunk = {
        name: (getattr(state.draws, name) + 4 * getattr(state.point, name)) / 5
        for name in ("beta", "theta")
    }
    narrow = sg.Bootstrap(replace(state, draws=replace(state.draws, **shrunk)))
    with pytest.warns(sg.FitWarning, match="typically 5 times as wide"):
        sg.compare(wide, narrow)


def test_different_models_are_compared_in_what_they_share():
    new = {"Diet": [2], "Time": [10]}
    table = sg.compare(chick_fit("marginal"), chick_bootstrap("conditional"), new, probs=0.5)
    assert "sigma" not in set(table["quantity"])
    assert "Intercept" in set(table["where"])
    assert not table["where"].str.contains("theta").any()


@pytest.mark.parametrize("name", ["prob", "where", "estimate"])
def test_a_column_may_have_one_of_our_names(name):
    data = cross_section(1, 100).rename(columns={"age": name})
    fit = sg.GrowthModel(f"size ~ s({name}, 'increasing')", data, f"s({name}, 'increasing')").fit()
    bootstrap = fit.bootstrap(20, seed=1, progress=False)
    table = sg.compare(fit, bootstrap)
    np.testing.assert_allclose(table["difference"], 0, atol=1e-9)
    assert table.columns.is_unique
    assert sg.plot_comparison(fit, bootstrap).axes[0].get_xlabel() == name


def test_pairs_that_cannot_be_compared_are_refused():
    estimate = chick_fit(None)
    for other, words in [
        (estimate, "standard errors"),
        (chick_model(None), "GrowthModel"),
        (small_posterior(), "same response and predictors"),
    ]:
        with pytest.raises(sg.InputError, match=words):
            sg.compare(estimate, other)


def test_a_posterior_is_checked_at_its_mean():
    posterior = small_posterior()
    shares = posterior.calibration(probs=0.5)["share"]
    assert shares.iloc[-1] == pytest.approx(
        (posterior.residuals()["residual"] < 0).mean(), abs=0.02
    )
    pd.testing.assert_index_equal(
        posterior.check().index, cross_section_model(posterior.data).fit().check().index
    )


@pytest.mark.slow
def test_a_tight_prior_is_sensitive_and_the_default_is_not():
    posterior = small_posterior()
    table = posterior.check_priors()
    assert table["prior_scale"].tolist() == [0.5] * 5 + [2.0] * 5
    assert not table["sensitive"].any()

    formulas = "size ~ s(age, 'increasing', df=4)", "s(age, 'increasing', df=3)"
    model = sg.GrowthModel(formulas[0], posterior.data, formulas[1], sg.Priors(theta=0.1))
    table = model.sample(seed=1, cores=1, progress=False).check_priors(probs=0.97)
    assert table["sensitive"].all()
    assert table["shift"].iloc[0] < 0 < table["shift"].iloc[1]
