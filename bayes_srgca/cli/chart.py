"""Choose a model for two columns of a table, and write its chart, the tables and a report."""

import argparse
import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from bayes_srgca import datasets
from bayes_srgca.auto import choose
from bayes_srgca.auto.measures import is_pattern
from bayes_srgca.auto.trials import SCALES
from bayes_srgca.cli.console import FORMATS, Log
from bayes_srgca.cli.measures import chart_measures
from bayes_srgca.cli.output import MODEL_HEADING, check_folder
from bayes_srgca.cli.reading import add_reading_flags, reading_options
from bayes_srgca.cli.recording import add_study_flags, study_options
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.results import (
    add_result_flags,
    chart_options,
    make_results,
    result_names,
    write_results,
)
from bayes_srgca.design.exclusion import OUTLIERS
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.errors import check_seed, sharing_messages
from bayes_srgca.files.source import as_path
from bayes_srgca.files.table import read_numbered
from bayes_srgca.fits.display import added_parts
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.modelfile import VERSION, read_model_file
from bayes_srgca.plots import YSCALES

_MODEL = "model.toml"
# A model beyond the paper's is refitted by ML, which takes far longer than IRLS.
_ML_REFITS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca chart``."""
    parser.add_argument(
        "file", metavar="FILE", help=f"{FORMATS}; or an example, such as dutch_boys"
    )
    parser.add_argument(
        "--y",
        action="append",
        required=True,
        metavar="COLUMN",
        help="the measurements; may be repeated, or a pattern such as 'lh_*'",
    )
    parser.add_argument("--x", metavar="COLUMN", help="the ages, unless the measure has none")
    parser.add_argument(
        "--by",
        action="append",
        metavar="COLUMN",
        help="groups with curves of their own; repeat it for a factorial design",
    )
    parser.add_argument("--subject", metavar="COLUMN", help="ids, if subjects have several rows")
    parser.add_argument(
        "--groups",
        action="append",
        default=[],
        metavar="COLUMN",
        help="litters, pens or raters, with random effects; may be repeated",
    )
    parser.add_argument(
        "--shape", default="free", help="of the median, such as increasing (default: free)"
    )
    parser.add_argument(
        "--scale",
        choices=SCALES,
        default="auto",
        help="on which the measurements are modelled (default: auto)",
    )
    parser.add_argument(
        "--covariate",
        action="append",
        default=[],
        metavar="COLUMN",
        help="another predictor, such as height; may be repeated",
    )
    parser.add_argument(
        "--outliers",
        choices=OUTLIERS,
        default="exclude",
        help="what becomes of wild rows, such as codes for missing values (default: exclude)",
    )
    add_result_flags(parser)
    parser.add_argument("--seed", type=int, metavar="N", help="default: a new one, recorded")
    parser.add_argument(
        "--n-jobs",
        type=int,
        default=-1,
        metavar="N",
        help="processes for many measures (default: one for each core)",
    )
    parser.add_argument("--xlabel", metavar="TEXT", help="the title of the chart's x axis")
    parser.add_argument("--ylabel", metavar="TEXT", help="the title of the chart's y axis")
    parser.add_argument("--yscale", choices=YSCALES, help="of the chart's y axis (default: auto)")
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
    check_folder(parsed.out, [*result_names(parsed.quick), _MODEL], [as_path(parsed.file)])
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
        "bootstrap": {"n": _ML_REFITS if problem_of(model).spec.extended else None},
        "chart": {"xlabel": parsed.xlabel, "ylabel": parsed.ylabel, "yscale": parsed.yscale}
        | chart_options(parsed),
    }
    content = MODEL_HEADING + b". Edit it, and give it to srgca fit.\n" + _toml(sections)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / _MODEL).write_bytes(content)
        file = replace(read_model_file(Path(folder) / _MODEL), path=parsed.out / _MODEL)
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
