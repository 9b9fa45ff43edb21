"""Draw the README's picture: four charts of public data, each from one call of `auto_model`."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bayes_srgca as sg

DOCS = Path(__file__).parent
DATA = DOCS.parent / "tests" / "data"
BLUE, GREY = "#1f5a96", "#555555"


def draw(axes: Axes, model: sg.GrowthModel, x: str, y: str) -> None:
    """Draw a model's rows, and its centiles with their bands; dotted beyond a limit."""
    fit = model.approximate(seed=1)
    rows = model.data
    axes.scatter(rows[x], rows[y], s=3, color=GREY, alpha=min(0.5, 600 / len(rows)), linewidths=0)
    for prob, curve in fit.quantiles(probs="who").groupby("prob"):
        seen = curve["censored"] == "none" if "censored" in curve else curve[x].notna()
        style = {"color": BLUE, "linewidth": 1.8 if prob == 0.5 else 1}
        axes.fill_between(curve[x], curve["lower"], curve["upper"], color=BLUE, alpha=0.2, lw=0)
        axes.plot(curve[x], curve["estimate"].where(seen), **style)
        axes.plot(curve[x], curve["estimate"].mask(seen), linestyle=":", **style)
    axes.spines[["top", "right"]].set_visible(False)


def main() -> None:
    """Fit the four charts, and write figures/gallery.png."""
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    growth, laboratory, scores, survey = figure.subplots(2, 2).flat

    boys = sg.datasets.dutch_boys().dropna(subset="hgt")
    draw(growth, sg.auto_model(boys, "hgt", "age", shape="increasing"), "age", "hgt")
    growth.set(title="Growth: Dutch boys", xlabel="Age (years)", ylabel="Height (cm)")

    crp = pd.read_csv(DATA / "crp.csv.gz")
    draw(laboratory, sg.auto_model(crp, "y", "x", censored="censored"), "x", "y")
    laboratory.axhline(0.15, color=GREY, linewidth=0.6)
    laboratory.set(title="A laboratory value with a limit of detection", xlabel="Age (years)")
    laboratory.set(ylabel="C-reactive protein (mg/L)", yscale="log", ylim=(0.02, 100))
    laboratory.yaxis.set_major_formatter("{x:g}")

    words = pd.read_csv(DATA / "words.csv.gz")
    draw(scores, sg.auto_model(words, "y", "x", bounds=(0, 680), step=1), "x", "y")
    scores.set(title="A test score with a ceiling", xlabel="Age (months)", ylabel="Words produced")

    # A subgroup keeps the whole design: the other rows get a weight of zero.
    children = pd.read_csv(DATA / "survey_children.csv.gz").eval("wt = wt * (sex == 'F')")
    design = {"weights": "wt", "cluster": "psu", "strata": "stratum"}
    draw(survey, sg.auto_model(children, "bmi", "age", **design), "age", "bmi")
    survey.set(title="A weighted survey: US girls", xlabel="Age (years)", ylabel="BMI (kg/m²)")
    survey.set(ylim=(11, 48), xticks=range(2, 21, 3))

    caption = "Centiles 3, 15, 50, 85 and 97, with 95% bands; dotted below the limit of detection"
    figure.supxlabel(caption, fontsize=10, color=GREY)
    figure.savefig(DOCS / "figures" / "gallery.png", dpi=120)


if __name__ == "__main__":
    main()
