"""Choose a model for two columns of a table, and write its chart, the tables and a report."""

import argparse
import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from bayes_srgca import datasets
from bayes_srgca.auto import choose
from bayes_srgca.auto.measures import is_pattern
from bayes_srgca.auto.trials import SCALES
from bayes_srgca.cli.console import Log
from bayes_srgca.cli.flags import (
    FORMATS,
    add_reading_flags,
    add_result_flags,
    add_study_flags,
    chart_options,
    flag_adder,
    reading_options,
    study_options,
)
from bayes_srgca.cli.measures import chart_measures
from bayes_srgca.cli.output import check_folder
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.results import make_results, write_results
from bayes_srgca.design.exclusion import OUTLIERS
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.errors import check_seed, sharing_messages
from bayes_srgca.files.source import as_path
from bayes_srgca.files.table import read_numbered
from bayes_srgca.fits.display import added_parts
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.modelfile import MODEL_HEADING, VERSION, read_model_file
from bayes_srgca.plots import YSCALES

_MODEL = "model.toml"
# A model beyond the paper's is refitted by ML, which takes far longer than IRLS.
_ML_REFITS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca chart``."""
    add = flag_adder(parser)
    add("file TABLE", f"{FORMATS}; or an example, such as dutch_boys")
    add("--y COLUMN ...", "the measurements, or a pattern such as 'lh_*'", required=True)
    add("--x COLUMN", "the ages, unless the measure has none")
    add("--by COLUMN ...", "groups with curves of their own; several make a factorial design")
    add("--subject COLUMN", "ids, if subjects have several rows")
    add("--groups COLUMN ...", "litters, pens or raters, with random effects", default=[])
    add("--covariate COLUMN ...", "another predictor, such as height", default=[])
    add("--shape SHAPE", "of the median, such as increasing (default: free)", default="free")
    add("--scale", "of the model (default: auto)", choices=SCALES, default="auto")
    add("--outliers", "wild rows' fate (default: exclude)", choices=OUTLIERS, default="exclude")
    add("--seed N", "default: a new one, recorded")
    add("--n-jobs N", "processes for many measures (default: one for each core)", default=-1)
    add("--xlabel TEXT", "the title of the chart's x axis")
    add("--ylabel TEXT", "the title of the chart's y axis")
    add("--yscale", "of the chart's y axis (default: auto)", choices=YSCALES)
    add_result_flags(parser)
    add_study_flags(parser)
    add_reading_flags(parser)


@sharing_messages()
def run(parsed: argparse.Namespace, log: Log) -> None:
    """Read the table, and chart one measure or many."""
    log.begin("Data", "Reading the data and choosing a model")
    path = as_path(parsed.file)
    for check in (study_options, chart_options):
        check(parsed)
    source: Path | str
    if parsed.file in datasets.EXAMPLES and not path.is_file():
        source, table = parsed.file, getattr(datasets, parsed.file)()
    else:
        source, table = path, read_numbered(path, **reading_options(parsed))
    if len(parsed.y) > 1 or is_pattern(table, parsed.y[0]):
        chart_measures(table, source, parsed, partial(_chart, source))
        return
    (parsed.y,) = parsed.y
    write_results(parsed.out, _chart(source, table, parsed, log)[1], log)


@sharing_messages()
def _chart(
    source: Path | str,
    table: pd.DataFrame,
    parsed: argparse.Namespace,
    log: Log,
    others: Sequence[str] = (),
) -> tuple[Run, dict[str, bytes]]:
    """Choose the model, and fit it with the settings of the model file that is written."""
    log.step, seed, study = "Data", check_seed(parsed.seed), study_options(parsed)
    check_folder(parsed.out, ["report.html", _MODEL])  # before the wait; the model names the rest
    data: dict[str, Any] = {"dataset": source}
    if isinstance(source, Path):
        data = {"file": _seen_from(parsed.out, source)} | reading_options(parsed)
    columns = parsed.y, parsed.x, parsed.by, parsed.subject, parsed.shape, parsed.covariate
    model, description = choose(
        table, *columns, study, parsed.outliers, parsed.scale, parsed.groups
    )
    log.say(description)
    sections = {
        "": {
            "version": VERSION,
            **_arguments(model, study),
            "outliers": parsed.outliers,
            "seed": seed,
        },
        "data": data,
        "bootstrap": {"n": _ML_REFITS if problem_of(model).extended else None},
        "chart": {"xlabel": parsed.xlabel, "ylabel": parsed.ylabel, "yscale": parsed.yscale}
        | chart_options(parsed),
    }
    content = MODEL_HEADING + b". Edit it, and give it to srgca fit.\n" + _toml(sections)
    file = read_model_file(parsed.out / _MODEL, content)
    run, contents = make_results(model, file, source, len(table), parsed, log, [_MODEL, *others])
    return run, contents | {_MODEL: content}


def _arguments(model: GrowthModel, study: StudyOptions) -> dict[str, Any]:
    """Return the keys that rebuild the model from the user's table.

    The model's options also name flags that it made from cells like ``<5``, and the table lacks.
    """
    spec = problem_of(model).spec
    formulas = {"formula": model.formula, "sigma": model.sigma, **added_parts(spec)}
    made = () if study.censored else ("censored", "censoring")
    options = {name: value for name, value in spec.options.given.items() if name not in made}
    return formulas | {"time": spec.time} | study.given | options


def _seen_from(folder: Path, path: Path) -> str:
    """Return `path` relative to `folder`, so that the two can move together."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _toml(sections: Mapping[str, Mapping[str, Any]]) -> bytes:
    """Return the file. TOML has no null, so an open bound is infinite and other keys go."""
    given = {n: {k: v for k, v in keys.items() if v is not None} for n, keys in sections.items()}
    top = given.pop("")
    if "bounds" in top:
        low, high = top["bounds"]
        top["bounds"] = [-math.inf if low is None else low, math.inf if high is None else high]
    document = top | {name: keys for name, keys in given.items() if keys}
    return tomli_w.dumps(document).encode(errors="backslashreplace")
