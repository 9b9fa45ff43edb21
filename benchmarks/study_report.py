"""The tables and figures of docs/simulation.md, and the check against the paper's tables.

    python benchmarks/study_report.py [--frequentist FILE...] [--posterior FOLDER]

Rewrites the CSV files, the figures, and the tables in the page. FOLDER is that of
calibration_study.py.
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_srgca as sg

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from study_cases import published  # noqa: E402

KEYS = ["setting", "method", "quantity"]
BETA, SD = ["Intercept", "x1", "x2"], "sd(Intercept|id)"
QUANTILES = ["quantile 0.05", "quantile 0.95"]
DESIGNS = ("independent", "marginal", "conditional")
PAPER_DATASETS = 1000


def cells(table: pd.DataFrame, method: str, quantities: list[str], measure: str) -> pd.DataFrame:
    """Return a row per setting and a column per quantity."""
    return table.xs(method, level="method")[measure].unstack().reindex(columns=quantities)


def position(setting: str) -> tuple[int, str]:
    """The paper's settings come first, in its order."""
    design, size = setting.partition("_")[0], setting.rpartition("_")[2]
    return (DESIGNS.index(design) if size in ("n100", "n200") else len(DESIGNS), setting)


def show(marker: str, columns: dict[str, tuple[pd.DataFrame, str]]) -> None:
    """Replace the table under a marker in the page; a frame's columns share one cell."""
    settings = next(iter(columns.values()))[0].dropna(how="all").index
    lines = [f"| setting | {' | '.join(columns)} |", f"|{'---|' * (len(columns) + 1)}"]
    for name in sorted(settings, key=position):
        row = [
            " / ".join(format(value, form) for value in frame.reindex([name]).iloc[0].dropna())
            for frame, form in columns.values()
        ]
        lines.append(f"| {name.replace('_', ' ')} | {' | '.join(row)} |".replace("-", "−"))
    page, head = ROOT / "docs" / "simulation.md", f"<!-- {marker} -->\n\n"
    table = head + "".join(f"{line}\n" for line in lines)
    text, found = re.subn(head + r"(\|.*\n)+", table, page.read_text(encoding="utf-8"))
    if found != 1:
        sys.exit(f"{page} needs one table under {head}")
    page.write_text(text, encoding="utf-8")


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


def frequentist_tables(table: pd.DataFrame) -> None:
    def percent(method: str, quantities: list[str], *measures: str) -> tuple[pd.DataFrame, str]:
        parts = [cells(table, method, quantities, measure) for measure in measures]
        return 100 * pd.concat(parts, axis=1), "z.1f"

    names = {"naive": "naive", "nlme": "nlme", "IRLS": "irls", "ML": "ml"}
    show(
        "beta se",
        {name: percent(method, BETA, "se") for name, method in names.items()}
        | {"IRLS, mean bootstrap SE": percent("irls", BETA, "estimated_se")},
    )
    show(
        "beta coverage",
        {
            "naive": percent("naive", BETA, "coverage"),
            "nlme": percent("nlme", BETA, "coverage"),
            "IRLS, normal": percent("irls", BETA, "normal_coverage"),
            "IRLS, percentile": percent("irls", BETA, "coverage"),
        },
    )
    show(
        "random sd",
        {name: percent(method, [SD], "bias", "se") for name, method in names.items()}
        | {"IRLS coverage": percent("irls", [SD], "normal_coverage", "coverage")},
    )
    curves = ["sigma", *QUANTILES]
    show(
        "curves",
        {f"RMSE, {name}": percent(names[name], curves, "rmse") for name in ("naive", "IRLS", "ML")}
        | {"coverage, IRLS normal": percent("irls", curves, "normal_coverage")}
        | {"coverage, IRLS percentile": percent("irls", curves, "coverage")},
    )


def posterior_table(table: pd.DataFrame) -> None:
    def ratio(quantities: list[str]) -> tuple[pd.DataFrame, str]:
        both = [cells(table, method, quantities, "rmse") for method in ("posterior", "irls")]
        return both[0] / both[1], ".2f"

    def coverage(quantities: list[str]) -> tuple[pd.DataFrame, str]:
        return 100 * cells(table, "posterior", quantities, "coverage"), ".1f"

    show(
        "posterior",
        {"data sets": counts(table, "sigma")}
        | {"β": coverage(BETA), "σ_b": coverage([SD]), "σ": coverage(["sigma"])}
        | {"quantiles": coverage(QUANTILES)}
        | {
            "MC error": (
                100 * cells(table, "posterior", ["sigma", QUANTILES[0]], "coverage_mcse"),
                ".1f",
            )
        }
        | {"RMSE ratio, β": ratio(BETA), "RMSE ratio, quantiles": ratio(QUANTILES)},
    )


def counts(table: pd.DataFrame, quantity: str) -> tuple[pd.DataFrame, str]:
    """Return the data sets, and those that failed a convergence check."""
    parts = [cells(table, "posterior", [quantity], name) for name in ("datasets", "unconverged")]
    return pd.concat(parts, axis=1), ".0f"


def means_table(table: pd.DataFrame, points: pd.DataFrame) -> None:
    parts = [cells(table, "posterior", ["mean"], name) for name in ("coverage", "coverage_mcse")]
    by_point = points.query("quantity == 'mean' and method == 'posterior'").groupby("setting")[
        "coverage"
    ]
    rough = points.query("quantity == 'mean' and method == 'approximate'").groupby("setting")
    rough = rough["coverage"]
    show(
        "means",
        {
            "data sets": counts(table, "mean"),
            "average / MC error": (100 * pd.concat(parts, axis=1), ".1f"),
            "first / last point": (100 * by_point.agg(["first", "last"]), ".0f"),
            "worst point": (100 * by_point.min().to_frame(), ".0f"),
            "`approximate()`: average / worst": (100 * rough.agg(["mean", "min"]), ".0f"),
        },
    )


def draw(files: list[str], method: str, n: int) -> None:
    points = sg.study.summarize(files, points=True)
    rows = [points[points["setting"].str.match(f"{design}.*n{n}")] for design in DESIGNS]
    figure = sg.study.plot_sigma(pd.concat(rows), method)
    figure.savefig(ROOT / "docs" / "figures" / f"study_sigma_{method}_n{n}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frequentist", nargs="+")
    parser.add_argument("--posterior", type=Path)
    files, tables = parser.parse_args(), ROOT / "docs" / "tables"

    def written(name: str, source: list[str]) -> pd.DataFrame:
        table = sg.study.summarize(source).set_index(KEYS)
        table.to_csv(tables / f"{name}.csv", float_format="%.4g")
        return table

    if files.frequentist:
        table = written("study", files.frequentist)
        against_paper(table)
        nlme = pd.read_csv(tables / "study_nlme.csv", index_col=KEYS)
        frequentist_tables(pd.concat([table, nlme]))
        draw(files.frequentist, "irls", 100)
        draw(files.frequentist, "irls", 200)
    if files.posterior:
        paper = [str(files.posterior / "posterior.sqlite")]
        means = [str(files.posterior / f"{name}.sqlite") for name in ("means", "learnt")]
        posterior_table(written("study_posterior", paper))
        means_table(written("study_means", means), sg.study.summarize(means, points=True))
        draw(paper, "posterior", 100)


if __name__ == "__main__":
    main()
