"""The CSV files and figures of docs/simulation.md, and the check against the paper's tables.

    python benchmarks/study_report.py [--frequentist FILE...] [--posterior FOLDER]

The studies that are named replace their CSV files and figures of σ; FOLDER is that of
calibration_study.py. The overview and the check then come from the CSV files alone.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

import bayes_srgca as sg

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from study_cases import published  # noqa: E402

TABLES, FIGURES = ROOT / "docs" / "tables", ROOT / "docs" / "figures"
KEYS = ["setting", "method", "quantity"]
DESIGNS = ("independent", "marginal", "conditional")
PAPER_DATASETS = 1000
QUANTITIES = {
    "Intercept": "β0",
    "x1": "β1",
    "x2": "β2",
    "sd(Intercept|id)": "SD of b",
    "sigma": "σ",
    "quantile 0.05": "5% curve",
    "quantile 0.95": "95% curve",
}
COLOURS = {
    "posterior": "#0072B2",
    "approximate": "#56B4E9",
    "IRLS, normal": "#009E73",
    "IRLS, percentile": "#E69F00",
    "ML": "#D55E00",
    "nlme": "#CC79A7",
    "constant σ": "#777777",
}


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(TABLES / f"{name}.csv", index_col=KEYS)


def cells(table: pd.DataFrame, method: str, measure: str) -> pd.DataFrame:
    """Return a row per setting and a column per quantity."""
    return table.xs(method, level="method")[measure].unstack().reindex(columns=list(QUANTITIES))


def against_paper(table: pd.DataFrame) -> None:
    ours, paper = table.align(published().dropna(), join="inner", axis=0)
    mine, theirs = ours["normal_coverage"], paper["normal_coverage"]
    error = np.sqrt(ours["normal_coverage_mcse"] ** 2 + theirs * (1 - theirs) / PAPER_DATASETS)
    found = pd.DataFrame({name: ours[name] / paper[name] for name in ("se", "estimated_se")})
    found["coverage"], found["paper's"], found["errors"] = mine, theirs, (mine - theirs) / error
    better = (mine - 0.95).abs() <= (theirs - 0.95).abs()
    missed = ((found[["se", "estimated_se"]] - 1).abs() > 0.12).any(axis=1)
    missed |= (found["errors"].abs() > 3) & ~better
    print(
        "\nAgainst the paper: ratios of SEs, and coverage in Monte Carlo errors of the difference"
    )
    print(found.groupby("method")[["se", "estimated_se", "errors"]].agg(["min", "max"]).round(2))
    print(f"{missed.sum()} of {len(missed)} cells miss\n{found[missed].round(3).to_string()}")


def dots(axes: Axes, methods: dict[str, pd.DataFrame]) -> None:
    """Draw a dot for each setting, with the methods side by side at each quantity."""
    shifts = np.linspace(-0.3, 0.3, len(methods))
    for shift, (name, values) in zip(shifts, methods.items(), strict=True):
        places = np.tile(np.arange(len(QUANTITIES)) + shift, len(values))
        axes.scatter(places, values, 14, COLOURS[name], alpha=0.7, linewidths=0, label=name)
    axes.set_xticks(range(len(QUANTITIES)), QUANTITIES.values())
    axes.set_xticks(np.arange(len(QUANTITIES) - 1) + 0.5, minor=True)
    axes.set_xlim(-0.5, len(QUANTITIES) - 0.5)
    axes.tick_params(axis="x", which="both", length=0)
    axes.grid(axis="x", which="minor", color="0.88")


def draw_spline_means(axes: Axes) -> None:
    """Draw a line from each band's coverage at its worst point to its average coverage."""
    average = 100 * read("study_means").xs("mean", level="quantity")["coverage"]
    worst = 100 * pd.read_csv(TABLES / "study_means_points.csv", index_col=KEYS[:2])["min"]
    settings = average.index.unique("setting")
    for method, shift in (("posterior", -0.1), ("approximate", 0.1)):
        top, colour = average.xs(method, level="method"), COLOURS[method]
        bottom = worst.xs(method, level="method")[top.index]
        places = settings.get_indexer(top.index) + shift
        axes.vlines(places, bottom, top, colour)
        axes.scatter(places, top, 24, colour, label=method)
    axes.set_xticks(range(len(settings)), [name.replace("_", "\n") for name in settings])
    axes.tick_params(axis="x", labelsize=9)


def draw_overview() -> None:
    study, nlme, bayes = (read(name) for name in ("study", "study_nlme", "study_posterior"))
    figure = Figure(figsize=(9, 9), layout="constrained")
    coverage, error, means = figure.subplots(3, height_ratios=[1.2, 1, 1])
    intervals = {
        "posterior": cells(bayes, "posterior", "coverage"),
        "IRLS, normal": cells(study, "irls", "normal_coverage"),
        "IRLS, percentile": cells(study, "irls", "coverage"),
        "nlme": cells(nlme, "nlme", "coverage"),
        "constant σ": cells(study, "naive", "coverage"),
    }
    dots(coverage, {name: 100 * values for name, values in intervals.items()})
    # Each method is set against IRLS on the same data sets.
    sources = {"posterior": (bayes, "posterior"), "ML": (study, "ml")}
    sources["constant σ"] = study, "naive"
    ratios = {
        name: cells(table, method, "rmse") / cells(table, "irls", "rmse")
        for name, (table, method) in sources.items()
    }
    dots(error, ratios)
    error.set_yscale("log")
    error.set_yticks([0.5, 1, 2, 5, 10])
    error.yaxis.set_major_formatter(ScalarFormatter())
    error.tick_params(axis="y", which="minor", left=False, labelleft=False)
    draw_spline_means(means)
    for axes, title, label, aim in (
        (coverage, "95% intervals; a dot is a setting", "Coverage (%)", 95),
        (error, "Error of the estimates", "RMSE over that of IRLS", 1),
        (means, "95% bands of a spline mean: average, down to the worst point", "Coverage (%)", 95),
    ):
        axes.axhline(aim, color="black", linewidth=0.7, zorder=0)
        axes.set_title(title, loc="left")
        axes.set_ylabel(label)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(FIGURES / "study.png", dpi=110)


def draw_sigma(files: list[str], method: str, n: int) -> None:
    points = sg.study.summarize(files, points=True)
    rows = [points[points["setting"].str.match(f"{design}.*n{n}")] for design in DESIGNS]
    figure = sg.study.plot_sigma(pd.concat(rows), method)
    figure.savefig(FIGURES / f"study_sigma_{method}_n{n}.png", dpi=90)


def write(name: str, files: list[str]) -> None:
    table = sg.study.summarize(files).set_index(KEYS)
    table.to_csv(TABLES / f"{name}.csv", float_format="%.4g")


def write_points(files: list[str]) -> None:
    """Write the coverage of the mean's band at its first, its last and its worst point."""
    points = sg.study.summarize(files, points=True).query("quantity == 'mean'")
    table = points.groupby(KEYS[:2])["coverage"].agg(["first", "last", "min"])
    table.to_csv(TABLES / "study_means_points.csv", float_format="%.2f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frequentist", nargs="+")
    parser.add_argument("--posterior", type=Path)
    given = parser.parse_args()
    if given.frequentist:
        write("study", given.frequentist)
        draw_sigma(given.frequentist, "irls", 100)
        draw_sigma(given.frequentist, "irls", 200)
    if given.posterior:
        paper = [str(given.posterior / "posterior.sqlite")]
        means = [str(given.posterior / f"{name}.sqlite") for name in ("means", "learnt")]
        write("study_posterior", paper)
        write("study_means", means)
        write_points(means)
        draw_sigma(paper, "posterior", 100)
    draw_overview()
    against_paper(read("study"))


if __name__ == "__main__":
    main()
