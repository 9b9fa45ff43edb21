"""The tables by which a kept file is judged. Run this file to add the current format's files."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np

import bayes_srgca as sg

VISITS = {"Chick": ["x"] * 3, "Diet": [2] * 3, "Time": [0, 4, 8], "weight": [41, 55, 80]}
VISITS["pen"] = [0] * 3


def tables(fit):
    """Return the numbers of each table of a chick model, as lists."""
    found = {
        "summary": fit.summary(),
        "quantiles": fit.quantiles(VISITS, [0.03, 0.9]),
        "velocity": fit.velocity(VISITS),
        "zscores": fit.zscores(VISITS),
    }
    if "subjects" in repr(fit):
        found["forecast"] = fit.forecast(VISITS, {"Time": [12]}, [0.05])
    if fit.data is not None:
        found["fitted"] = fit.zscores(fit.data[::40])
    return {
        name: table.select_dtypes("number").iloc[:, -4:].to_numpy(float).tolist()
        for name, table in found.items()
    }


def boys_scores(fits):
    """Return a boy's z-scores against a reference of many measures."""
    return fits.zscores({"age": 10, "hgt": 135, "bmi": 19})[["hgt_z", "bmi_z"]].iloc[0].tolist()


def main():
    from bayes_srgca.fits.storage import FORMAT_VERSION

    folder = Path(__file__).parent / "saved" / f"format{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    model = sg.GrowthModel(
        "log(weight) ~ s(Time, 'increasing', df=2, degree=0, by=Diet) + (0 + Time | Chick)",
        sg.datasets.chickweight().query("Chick != 24 and Diet in [2, 3]"),
        "s(conditional_mean, 'increasing', df=2)",
    )
    smooth = "s(Time, 'free', df='auto')"
    formula = "weight ~ Diet + s(Time, 'increasing', df='auto', by=Diet)"
    process = "matern(Time | Chick, nugget=True, clock=True)"
    flexible = sg.GrowthModel(
        formula, model.data, smooth, family="flexible", skew=smooth, correlation=process
    )
    lms = sg.GrowthModel(
        "log10(weight + 1) ~ Diet * Time + (1 | Chick)",
        model.data,
        family="lms",
        correlation="car1(Time | Chick)",
    )
    chicks = sg.datasets.chickweight()
    number = chicks["Chick"].astype(int)
    rows = chicks.assign(pen=number % 6, w=1 + number % 3, litter=number // 2)
    rows = rows.assign(flag=-1 * (rows["weight"] < 42), weight=rows["weight"].clip(42))
    plain = "log(weight) ~ Diet + Time + I(Time**2)"
    pooled = sg.GrowthModel(
        plain, rows[rows["pen"] > 0], "Time + Diet", site="pen", censored="flag"
    )
    design = {"weights": "w", "cluster": "litter", "step": 1, "bounds": (20, None)}
    survey = sg.GrowthModel(plain, rows, **design)
    lasting = sg.GrowthModel(formula, rows, smooth, correlation="car1(Time | Chick, lasting=True)")
    dirty = chicks.assign(weight=chicks["weight"].mask(chicks.index % 100 == 5, 9999))
    screened = sg.GrowthModel(plain, dirty, "Time", outliers="exclude")
    litters = sg.GrowthModel(f"{plain} + (Time | Chick) + (1 | litter)", rows)
    drifting = sg.GrowthModel(plain, rows[rows["pen"] > 0], site="pen", site_curves=True)
    turning = sg.GrowthModel("weight ~ Diet + s(Time, 'sigmoid') + (0 + Time | Chick)", rows)
    ill = chicks.assign(weight=chicks["weight"] * np.where(chicks.index % 7, 1, 4))
    mixture = sg.GrowthModel(plain, ill, "Time", contaminated=True)
    posterior = model.sample(draws=400, seed=1)
    fits = {
        "posterior": posterior,
        "reference": posterior,
        "prior": model.sample_prior(20, seed=1),
        "estimate": model.fit("ml"),
        "bootstrap": model.fit("ml").bootstrap(20, seed=1),
        "posterior_flexible": flexible.approximate(40, seed=1),
        "estimate_lms": lms.fit(),
        "posterior_sites": pooled.approximate(40, seed=1).with_sites(rows[rows["pen"] == 0]),
        "estimate_survey": survey.fit(),
        "estimate_lasting": lasting.fit(),
        "estimate_excluded": screened.fit(),
        "estimate_turn": turning.fit(),
        "estimate_mixture": mixture.fit(),
        "estimate_litters": litters.fit(),
        "estimate_drift": drifting.fit().with_sites(rows[rows["pen"] == 0]),
    }
    if not (path := folder / "measures" / f"pymc{version('pymc')[0]}.nc").exists():
        path.parent.mkdir(exist_ok=True)
        many = sg.auto_models(sg.datasets.dutch_boys()[::4], ["hgt", "bmi"], "age", n_jobs=1).fit()
        many.save(path)
        path.with_suffix(".json").write_text(json.dumps(boys_scores(many)))
    for kind, fit in fits.items():
        path = folder / f"{kind}_pymc{version('pymc')[0]}.nc"
        if path.exists():
            continue  # a kept file is never written again
        fit.save(path, include_data=kind != "reference")
        found = tables(fit)
        if kind == "reference":
            del found["fitted"]
        path.with_suffix(".json").write_text(json.dumps(found))


if __name__ == "__main__":
    main()
