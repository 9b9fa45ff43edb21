"""Fit a model file with both engines, and write the chart, the tables and a report."""

import argparse
from dataclasses import replace

from bayes_srgca.cli.console import Log
from bayes_srgca.cli.flags import (
    add_reading_flags,
    add_result_flags,
    chart_options,
    flag_adder,
    reading_options,
)
from bayes_srgca.cli.results import make_results, write_results
from bayes_srgca.errors import sharing_messages
from bayes_srgca.files.source import as_path
from bayes_srgca.modelfile import read_chart, read_model_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca fit``."""
    add = flag_adder(parser)
    add("model MODEL.toml", "a model file", type=as_path)
    add("--data FILE", "a table to use in place of the model file's")
    add_result_flags(parser)
    add_reading_flags(parser)


@sharing_messages()
def run(parsed: argparse.Namespace, log: Log) -> None:
    """Build the model, and write its results."""
    log.begin("Data", "Reading the model and its data")
    file = replace(read_model_file(parsed.model), **read_chart(chart_options(parsed)))
    source = file.source(parsed.data)
    table = file.table(source, reading_options(parsed))
    _, contents = make_results(file.model(table), file, source, len(table), parsed, log)
    write_results(parsed.out, contents, log)
