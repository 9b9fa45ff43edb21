"""The report's sections, on one page that needs no other file and runs no script."""

import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_srgca.cli.report.markup import Html, facts, picture, table, tag
from bayes_srgca.fits.bootstrap import Bootstrap
from bayes_srgca.fits.display import model_facts
from bayes_srgca.fits.estimate import Estimate
from bayes_srgca.fits.inspection import plot_comparison
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.modelfile import ModelFile
from bayes_srgca.reference.probs import read_probs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PACKAGES = ("bayes_srgca", "pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True, eq=False)
class Run:
    """What a model file gave. `rows` says how many rows of `source` were used."""

    file: ModelFile
    source: Path | str
    rows: str
    posterior: Posterior
    estimate: Estimate
    bootstrap: Bootstrap
    comparison: pd.DataFrame
    checks: pd.DataFrame
    chart: "Figure"


def render(run: Run, warnings: Mapping[str, str]) -> str:
    """Return the page. `warnings` maps each message to the step that gave it.

    It is read last, so it may grow while the figures are drawn.
    """
    sections = {
        "Chart": _chart(run),
        "Error SD": _sigma(run),
        "Diagnostics": _diagnostics(run),
        "Comparison": _comparison(run),
        "Parameters": _parameters(run),
        "Record": _record(run),
    }
    spec = run.posterior._spec
    title = f"Growth chart: {spec.response.column} by {spec.time}"
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(style)),
    )
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    body = tag(
        "body",
        tag("h1", title),
        _model(run),
        _notice(warnings),
        tag("nav", *(tag("a", name, href=f"#{anchors[name]}") for name in sections)),
        *(tag("section", tag("h2", n), *parts, id=anchors[n]) for n, parts in sections.items()),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _model(run: Run) -> Html:
    info, source = run.posterior._state.info, run.source
    model = model_facts(run.posterior._spec, info["rows"], info["subjects"])
    # Only a file's name: its folder may tell who ran the fit, and reports get passed on.
    origin = source.name if isinstance(source, Path) else f"example data set {source}"
    shown = {
        "Mean": tag("code", model["mean"]),
        "Error SD": tag("code", model["sigma"]),
        "Data": model["data"],
        "Source": f"{origin}; {run.rows}",
    }
    return facts(shown)


def _notice(warnings: Mapping[str, str]) -> Html:
    if not warnings:
        return tag("div", "No step of the fit, and no check, gave a warning.", class_="notice")
    items = (tag("li", tag("b", f"{step}. "), message) for message, step in warnings.items())
    heading = tag("b", "Warnings: read these before using the chart")
    return tag("div", heading, tag("ul", *items), class_="notice warned")


def _chart(run: Run) -> list[Html]:
    caption = (
        "Each curve is a reference centile for a new subject (the posterior median). Its 95% "
        "credible band shows how well the curve is known; it is not a range for subjects. The "
        "numbers are in quantiles.csv."
    )
    return [picture(run.chart, "Centile curves with their bands, over the data", caption)]


def _sigma(run: Run) -> list[Html]:
    spec = run.posterior._spec
    about = "a subject's own curve" if spec.subject else "the mean curve"
    caption = f"σ is the SD of {spec.response.label} about {about}, shown with its 95% band."
    return [picture(run.posterior.plot_sigma(), "The error SD over its index", caption)]


def _diagnostics(run: Run) -> list[Html]:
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
        table(checks),
        picture(run.posterior.plot_diagnostics(), "Residual, Q-Q and worm plots", caption),
        tag("h3", "Share of the data below each centile"),
        tag("p", "In brackets is the 95% range that the model expects; ✱ marks a share outside."),
        table(_calibration(run.posterior.calibration(probs=run.file.probs))),
    ]


def _calibration(long: pd.DataFrame) -> pd.DataFrame:
    """Lay out a row for each age group and a column for each centile."""
    rows: dict[str, dict[str, object]] = {}
    for each in long.itertuples():
        share = f"{each.share:.1%}"
        expected = f" ({100 * each.expected_lower:.0f}–{100 * each.expected_upper:.0f})"
        shown = tag("b", f"{share} ✱", class_="failed") if each.outside else share
        row = rows.setdefault(each.group, {"Group": each.group, "Rows": each.rows})
        row[f"{100 * each.prob:.4g}%"] = tag("span", shown, tag("small", expected), class_="whole")
    return pd.DataFrame(rows.values(), dtype=object)


def _comparison(run: Run) -> list[Html]:
    method = run.estimate.method.upper()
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
        if len(rows := run.comparison[run.comparison["quantity"] == quantity])
    ]
    probs = np.unique(read_probs(run.file.probs))
    figure = plot_comparison(run.posterior, run.bootstrap, probs=probs[[0, len(probs) // 2, -1]])
    caption = "Both fits with their 95% bands. Every point is in comparison.csv."
    return [
        tag("p", f"The posterior beside the same model fitted by {method}, with its bootstrap."),
        table(pd.DataFrame(digest)),
        picture(figure, "The curves of both fits", caption),
    ]


def _parameters(run: Run) -> list[Html]:
    posterior, other = run.posterior.summary(), run.bootstrap.summary()
    method = run.estimate.method.upper()
    both = pd.concat([posterior, other], axis=1).reset_index()
    spread = ["2.5%", "97.5%"]
    both.columns = ["Parameter", "Posterior", "SD", *spread, method, "SE", *spread]
    return [table(both)]


def _record(run: Run) -> list[Html]:
    posterior, estimate = run.posterior._describe()[1], run.estimate._describe()[1]
    priors = asdict(run.file.arguments["priors"])
    scales = [f"{name} = {value:g}" for name, value in priors.items() if value is not None]
    versions = [f"{name} {version(name)}" for name in _PACKAGES]
    record = {
        "Model file": run.file.path.name,
        "Seed": run.file.seed,
        "Priors": ", ".join([*scales, "otherwise the defaults"]) if scales else "the defaults",
        "Posterior": f"{posterior['draws']}; {posterior['checks']}",
        run.estimate.method.upper(): f"{estimate['fit']}; log-likelihood {estimate['loglik']}",
        "Bootstrap": run.bootstrap._describe()[1]["refits"],
        "Versions": ", ".join([*versions, f"Python {platform.python_version()}"]),
    }
    return [facts(record)]
