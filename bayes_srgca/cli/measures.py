"""``srgca chart`` for many measures: a folder for each, one saved reference and an overview."""

import argparse
import hashlib
import json
from collections.abc import Callable
from contextvars import Context
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import joblib
import pandas as pd

from bayes_srgca._runtime.each import for_each, require_any
from bayes_srgca.auto.measures import own_columns, read_measures
from bayes_srgca.cli.console import Log, reporting_warnings, say
from bayes_srgca.cli.output import check_folder, checksum, earlier_files, file_stem, write_folder
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.report.overview import Card, card, overview
from bayes_srgca.errors import DataWarning, InputError, check_jobs, check_seed, listing, warn
from bayes_srgca.files.writing import csv_bytes

#: From a table, the flags, a log and the names of further files, to one measure's results.
Chart = Callable[[pd.DataFrame, argparse.Namespace, Log, list[str]], tuple[Run, dict[str, bytes]]]

#: A measure's entry in the overview, and what its results were made from.
_CARD = "overview.json"
_NAMES = ("report.html", "measures.csv", "fit.nc")
#: The flags that change no measure's results, or that its card holds apart.
_NOT_IN_KEY = ("run", "out", "n_jobs", "seed", "file")


def chart_measures(
    table: pd.DataFrame, source: Path | str, parsed: argparse.Namespace, chart: Chart
) -> None:
    """Chart the measures that no earlier run has finished, and then gather them all."""
    from bayes_srgca.fits.storage import write_measures

    if parsed.ylabel:
        raise InputError("--ylabel is for one measure. Leave it out, and each has its own name.")
    names = ("x", "by", "subject", "groups", "weights", "cluster", "strata", "site", "censored")
    shared = {name: getattr(parsed, name) for name in (*names, "limit", "censoring")}
    measures = read_measures(table, parsed.y, shared | {"covariates": parsed.covariate})
    n_jobs, inputs = check_jobs(parsed.n_jobs), [source] if isinstance(source, Path) else []
    check_folder(parsed.out, _NAMES, inputs)
    folders = {name: parsed.out / _folder(name) for name in measures}
    frames = {name: own_columns(table, name, each) for name, each in measures.items()}
    flags = {name: vars(parsed) | each | {"y": name} for name, each in measures.items()}
    keys = {name: _key(frames[name], flags[name], source) for name in measures}
    cards = {n: found for n in measures if (found := _finished(folders[n], keys[n]))}
    earlier = next((each["seed"] for each in cards.values()), None)
    seed = check_seed(earlier if parsed.seed is None else parsed.seed)
    cards = {name: each for name, each in cards.items() if each["seed"] == seed}
    say(f"{len(measures):,} measures; {len(cards):,} are done already.")
    tasks = {
        name: partial(
            _results, chart, frames[name], flags[name] | {"seed": seed, "out": folder}, keys[name]
        )
        for name, folder in folders.items()
        if name not in cards
    }
    failed: dict[str, str] = {}
    n_jobs = max(min(joblib.effective_n_jobs(n_jobs), len(tasks)), 1)
    for name, contents in for_each(tasks, "Charting", failed, n_jobs):
        write_folder(folders[name], contents)
        cards[name] = json.loads(contents[_CARD])
    require_any(cards, failed)
    if not parsed.include_data:  # a cause may quote a cell or an id
        failed = dict.fromkeys(failed, "The command printed the cause.")
    cards = {name: cards[name] for name in measures if name in cards}
    page, summary = overview(cards, {n: folders[n].name for n in cards}, failed, source)
    fits = ((folders[name] / "fit.nc").read_bytes() for name in cards)
    contents = {"report.html": page.encode(), "measures.csv": csv_bytes(summary)}
    with TemporaryFile() as reference:
        write_measures(reference, list(cards), fits, failed)
        write_folder(parsed.out, {**contents, "fit.nc": reference})
    if stale := sorted(earlier_files(parsed.out).keys() - {*_NAMES}):
        warn(f"An earlier run left {listing(stale)} in the folder: not of this one.", DataWarning)
    lost = f", but for {listing(sorted(failed))}" if failed else ""
    say(f"Done{lost}. Open {parsed.out / 'report.html'}; fit.nc beside it scores every measure.")


def _folder(name: str) -> str:
    """Name a measure's folder whatever the others are called, and safely on any system."""
    return f"{file_stem(name)}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def _key(frame: pd.DataFrame, flags: dict[str, Any], source: Path | str) -> str:
    """Identify what a measure's results follow from: its columns, the flags and the release."""
    used = {name: value for name, value in flags.items() if name not in _NOT_IN_KEY}
    text = json.dumps([used, Path(source).name, version("bayes_srgca")], sort_keys=True)
    return hashlib.sha256((text + frame.to_csv()).encode(errors="replace")).hexdigest()


def _finished(folder: Path, key: str) -> Card | None:
    """Return the card of a measure whose files are all as a run with this `key` left them."""
    if _CARD not in (intact := earlier_files(folder)):
        return None
    found = json.loads((folder / _CARD).read_bytes())
    return found if found["key"] == key and found["files"].items() <= intact.items() else None


def _results(
    chart: Chart, frame: pd.DataFrame, flags: dict[str, Any], key: str
) -> dict[str, bytes]:
    """Return the files of one measure. Its messages go to its report alone."""
    with reporting_warnings(quiet=True) as log:
        apart = Context()  # from that of `for_each`, which would take the warnings
        run, contents = apart.run(chart, frame, argparse.Namespace(**flags), log, [_CARD])
        entry = apart.run(card, run, dict(log.warnings)) | {"key": key, "seed": flags["seed"]}
    files = {name: checksum(content) for name, content in contents.items()}
    return contents | {_CARD: json.dumps(entry | {"files": files}).encode()}
