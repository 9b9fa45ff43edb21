"""The command ``srgca``."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from bayes_srgca.cli import chart, fit, score, study
from bayes_srgca.cli.console import reporting_warnings, say
from bayes_srgca.cli.flags import Once
from bayes_srgca.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 1 for an input error, 130 after Ctrl-C."""
    parser = argparse.ArgumentParser(
        prog="srgca", description="Fit growth charts, and score measurements against them."
    )
    parser.add_argument("--version", action="version", version=version("bayes_srgca"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in {"chart": chart, "fit": fit, "score": score, "study": study}.items():
        purpose = module.__doc__
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.register("action", None, Once)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    parsed = parser.parse_args(arguments)
    try:
        with reporting_warnings() as log:
            parsed.run(parsed, log)
    except InputError as error:
        say(f"Error: {error}")
        return 1
    except KeyboardInterrupt:
        say("\nInterrupted.")
        return 130
    except BrokenPipeError:  # as after `srgca score ... | head`
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
