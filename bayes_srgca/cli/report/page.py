"""The report's sections, on one page that needs no other file and runs no script."""

import fnmatch
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_srgca.cli.report import Run
from bayes_srgca.cli.report.centiles import centiles, chart, covariates, left_out, sites
from bayes_srgca.cli.report.markup import Html, document, facts, folded_if_long, picture, table, tag
from bayes_srgca.cli.report.verdict import findings, headline
from bayes_srgca.fits.base import facts_of
from bayes_srgca.fits.display import model_facts
from bayes_srgca.fits.plotting import plot_comparison
from bayes_srgca.results.probs import ordinal, read_probs

_PACKAGES = ("bayes_srgca", "pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy")
_CONTENTS = {
    "chart.pdf": "the chart, as vectors for print",
    "chart.png": "the chart, as pixels",
    "quantiles.csv": "the centiles, with their bands",
    "lms.csv": "the chart as an LMS table",
    "excluded.csv": "the rows that were left out as wild, with the reason",
    "contrasts.csv": "the differences between the groups' medians, with a simultaneous band",
    "traits.csv": "each group's gain, area and rates, and then their differences",
    "norms.csv": "each score's centile and z at each age",
    "covariate_*.png": "the centiles along that covariate",
    "contamination.csv": "the shares of the rows in the low and the high part",
    "parts.png": "the parts, over the histogram of the rows",
    "sites.csv": "each site's shift and scale",
    "sites.png": "the same, as a plot",
    "summary.csv": "the parameters",
    "comparison.csv": "both fits, point by point",
    "model.toml": "the model, to edit and fit again",
    "fit.nc": "the posterior, to score new measurements",
    "bootstrap.nc": "the bootstrap",
}


def render(run: Run, warnings: Mapping[str, str], others: Sequence[str] = ()) -> str:
    """Return the page, which also lists any `others` among the files beside it.

    `warnings` maps each message to the step that gave it. It is read last, as figures add to it.
    """
    calibration = run.posterior.calibration(probs=run.file.probs)
    below = {
        "Left out": left_out(run),
        "Groups": list(run.groups),
        "Centiles": centiles(run),
        "Covariates": covariates(run),
        "Sites": sites(run),
        "Diagnostics": _diagnostics(run, calibration),
        "Model": _model(run),
        "Comparison": _comparison(run),
        "Parameters": parameters(run),
        "Record": _record(run, [*run.made, *others]),
    }
    figure = chart(run)
    sections = {"Verdict": findings(run, calibration, warnings)}
    sections |= {name: parts for name, parts in below.items() if parts}
    spec = run.posterior.spec
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    return document(
        f"Reference chart: {spec.response.column}" + f" by {spec.time}" * bool(spec.time),
        tag("p", _source(run), class_="source"),
        headline(run, warnings),
        figure,
        tag("nav", *(tag("a", name, href=f"#{anchors[name]}") for name in sections)),
        *(tag("section", tag("h2", n), *parts, id=anchors[n]) for n, parts in sections.items()),
    )


def _source(run: Run) -> str:
    # Only a file's name: its folder may tell who ran the fit, and reports get passed on.
    source = run.source
    origin = source.name if isinstance(source, Path) else f"the example data set {source}"
    survey = model_facts(run.posterior.spec, run.posterior.state.info).get("survey")
    return f"From {origin}; {run.rows}." + (f" The survey has {survey}." if survey else "")


def _model(run: Run) -> list[Html]:
    spec = run.posterior.spec
    model = model_facts(spec, run.posterior.state.info)
    shown = {
        name.capitalize(): fact if name in ("data", "survey", "grid") else tag("code", fact)
        for name, fact in model.items()
    }
    about = "a subject's own curve" if spec.random.names else "the middle curve"
    caption = f"σ measures the scatter of {spec.response.label} about {about}."
    parts = [facts(shown)]
    if spec.time is not None:
        parts.append(picture(run.posterior.plot_sigma(), "σ over its index", caption))
    if spec.correlation is not None:
        figure = run.posterior.plot_correlation(xlabel=run.file.xlabel)
        caption = "The nearer to 1, the more closely a subject keeps its centile between two times."
        parts.append(picture(figure, "The correlation between two times", caption))
    return parts


def _diagnostics(run: Run, calibration: pd.DataFrame) -> list[Html]:
    checks = pd.DataFrame(
        {
            "Check": run.checks.index,
            "Result": [
                "passed" if ok else tag("b", "failed", class_="failed")
                for ok in run.checks["passed"]
            ],
            "p": ["<0.001" if p < 0.001 else round(p, 3) for p in run.checks["p_value"]],
            "Finding": run.checks["verdict"].to_numpy(),
        },
        dtype=object,
    )
    caption = (
        "If the model holds, about 95% of residuals lie within ±1.96 σ, and the points of the Q-Q "
        "and worm plots lie mostly inside their envelopes."
    )
    return [
        tag("p", "The data are held against data sets simulated from the posterior mean."),
        tag("div", table(checks), class_="checks"),
        picture(run.posterior.plot_diagnostics(), "Residual, Q-Q and worm plots", caption),
        tag("h3", "Share of the data below each centile"),
        tag("p", "In brackets is the 95% range that the model expects; ✱ marks a share outside."),
        table(_calibration(calibration)),
    ]


def _calibration(long: pd.DataFrame) -> pd.DataFrame:
    """Lay out a row for each age group and a column for each centile."""
    rows: dict[str, dict[str, object]] = {}
    for each in long.itertuples():
        low, high = 100 * each.expected_lower, 100 * each.expected_upper
        places = 2 if high - low < 1 else 1
        share, expected = f"{each.share:.{places}%}", f" ({low:.{places}f}–{high:.{places}f})"
        shown = tag("b", f"{share} ✱", class_="failed") if each.outside else share
        row = rows.setdefault(
            each.group, {"Group": tag("span", each.group, class_="whole"), "Rows": f"{each.rows:,}"}
        )
        row[ordinal(each.prob)] = tag("span", shown, tag("small", expected), class_="whole")
    return pd.DataFrame(rows.values(), dtype=object)


def _comparison(run: Run) -> list[Html]:
    if run.bootstrap is None:
        return []
    method, both = run.bootstrap.state.info["method"].upper(), run.made["comparison.csv"]
    names = {"mean": "Mean curves", "quantile": "Centile curves", "sigma": "σ"}
    digest = [
        {
            "": name,
            "Points": len(rows),
            "Disagree": "not judged" if quantity == "sigma" else str(rows["disagree"].sum()),
            "Largest difference (SEs)": round(rows["difference_ses"].abs().max(), 1),
            f"Median band width, posterior / {method}": round(rows["width_ratio"].median(), 2),
        }
        for quantity, name in names.items()
        if len(rows := both[both["quantity"] == quantity])
    ]
    parts = [
        tag("p", f"The posterior beside the same model fitted by {method}, with its bootstrap."),
        table(pd.DataFrame(digest)),
    ]
    if run.posterior.spec.time is None:
        return parts
    probs = np.unique(read_probs(run.file.probs))
    figure = plot_comparison(
        run.posterior, run.bootstrap, probs=probs[[0, len(probs) // 2, -1]], yscale=run.file.yscale
    )
    caption = "Both fits with their 95% bands. Every point is in comparison.csv."
    return [*parts, picture(figure, "The curves of both fits", caption)]


def parameters(run: Run) -> list[Html]:
    """Tabulate the parameters of each fit; a long table is folded away."""
    summaries, spread = [run.posterior.summary()], ["2.5%", "97.5%"]
    names = ["Parameter", "Posterior", "SD", *spread]
    if run.bootstrap is not None:
        summaries.append(run.bootstrap.summary())
        names += [run.bootstrap.state.info["method"].upper(), "SE", *spread]
    both = pd.concat(summaries, axis=1).reset_index().set_axis(names, axis=1)
    return [folded_if_long(table(both), len(both), "parameters")]


def _record(run: Run, names: Sequence[str]) -> list[Html]:
    priors = asdict(run.file.arguments["priors"])
    scales = [f"{name} = {value:g}" for name, value in priors.items() if value is not None]
    record: dict[str, object] = {
        "Model file": run.file.path.name,
        "Seed": run.file.seed,
        "Priors": ", ".join([*scales, "otherwise the defaults"]) if scales else "the defaults",
        "Posterior": "; ".join(facts_of(run.posterior).values()),
    }
    if run.estimate is not None:
        estimate = facts_of(run.estimate)
        words = f"{estimate['fit']}; log-likelihood {estimate['loglik']}"
        record[run.estimate.method.upper()] = words
    if run.bootstrap is not None:
        record["Bootstrap"] = facts_of(run.bootstrap)["refits"]
    versions = [f"{name} {version(name)}" for name in _PACKAGES]
    record["Versions"] = ", ".join([*versions, f"Python {platform.python_version()}"])
    files = {
        name: words for form, words in _CONTENTS.items() for name in fnmatch.filter(names, form)
    }
    for name in fnmatch.filter(files, "*.nc"):
        files[name] += f"; it holds {'the fitted rows' if run.include_data else 'no row or id'}"
    return [facts(record), tag("h3", "Files beside this report"), facts(files)]
