"""Kinds of flag that refuse a second value where argparse would keep the last."""

import argparse
from typing import Any


class Once(argparse.Action):
    """Store a flag's one value."""

    given = False

    def __call__(self, _: Any, parsed: argparse.Namespace, value: Any, flag: Any = None) -> None:
        if self.given:
            first = getattr(parsed, self.dest)
            raise argparse.ArgumentError(self, f"given twice, as {first} and {value}. Give it once")
        self.given = True
        setattr(parsed, self.dest, value)


class Pairs(argparse.Action):
    """Gather each NAME=VALUE into a dict."""

    def __call__(self, _: Any, parsed: argparse.Namespace, text: Any, flag: Any = None) -> None:
        (name, _, value), pairs = text.partition("="), getattr(parsed, self.dest) or {}
        if not name or not value:
            raise argparse.ArgumentError(self, f"write it as {self.metavar}, not {text!r}")
        if name in pairs:
            raise argparse.ArgumentError(self, f"{name} is given twice. Give it once")
        setattr(parsed, self.dest, pairs | {name: value})
