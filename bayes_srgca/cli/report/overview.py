"""The page that shows every measure of a run, each linked to its own report."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from bayes_srgca.cli.output import image
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.report.markup import Html, document, tag
from bayes_srgca.cli.report.verdict import verdict

Card = dict[str, Any]

_GRADES = {"bad": "did not converge", "warned": "fail a check", "good": "pass every check"}


def card(run: Run, warnings: Mapping[str, str]) -> Card:
    """Return what the overview says of one measure, as JSON values."""
    from bayes_srgca.plots.chart import plot_thumbnail

    grade, lead, words = verdict(run, warnings)
    state, checks = run.posterior.state, run.checks
    small = plot_thumbnail(run.posterior, run.file.probs, run.file.yscale)
    if grade == "warned" and checks["passed"].all():  # most measures warn of missing values
        grade, lead, words = "good", "The chart fits its data.", f"{words} Its report has warnings."
    row = {
        "verdict": f"{lead} {words}",
        "rows": state.info["rows"],
        "excluded": state.exclusion.count if state.exclusion else 0,
        "scale": state.spec.response.label,
        "converged": run.posterior.converged,
        "failed_checks": " ".join(checks.index[~checks["passed"]]),
        "warnings": len(warnings),
    }
    picture = base64.b64encode(image(small, dpi=130)).decode()
    return {"grade": grade, "lead": lead, "words": words, "row": row, "picture": picture}


def overview(
    cards: Mapping[str, Card],
    folders: Mapping[str, str],
    failed: Mapping[str, str],
    source: Path | str,
) -> tuple[str, pd.DataFrame]:
    """Return the page, and the same as a table."""
    grades = [each["grade"] for each in cards.values()]
    counts = {words: grades.count(grade) for grade, words in reversed(_GRADES.items())}
    counts["could not be charted"] = len(failed)
    tally = "; ".join(f"{words}: {count:,}" for words, count in counts.items() if count)
    lost = [
        tag("p", tag("b", name), f" could not be charted. {failed[name]}", class_="notice bad")
        for name in sorted(failed)
    ]
    shown = (_shown(name, each, folders[name]) for name, each in cards.items())
    page = document(
        f"Reference charts: {len(cards) + len(failed):,} measures",
        tag("p", f"From {Path(source).name}. Measures that {tally}.", class_="source"),
        *lost,
        tag("div", *shown, class_="cards"),
        tag("p", "Beside this page, fit.nc scores every measure, and measures.csv lists them."),
    )
    rows = [{"measure": n, "folder": folders[n], **each["row"]} for n, each in cards.items()]
    rows += [{"measure": name, "verdict": f"Failed. {failed[name]}"} for name in sorted(failed)]
    return page, pd.DataFrame(rows)


def _shown(name: str, card: Card, folder: str) -> Html:
    row, link = card["row"], f"{quote(folder)}/report.html"
    picture = tag("img", src=f"data:image/png;base64,{card['picture']}", alt=f"Centiles of {name}")
    facts = [f"{row['rows']:,} rows", f"fitted as {row['scale']}" * (row["scale"] != name)]
    facts += [f"{row['excluded']:,} left out" * bool(row["excluded"])]
    return tag(
        "article",
        tag("a", tag("h3", name), picture, href=link),
        tag("small", "; ".join(filter(None, facts))),
        tag("p", tag("b", card["lead"]), f" {card['words']}", class_=f"notice {card['grade']}"),
    )
