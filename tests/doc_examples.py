"""Run the manual's examples. As a script, it renews the outputs and pictures that pages show.

A `text` block straight after a `python` block is that example's output. Its words must be the real
ones, and its decimals within two units of their last place. For more, as a sampler needs, put
`<!-- within 0.5 -->` on the line above it. Even then a decimal may change by at most a third.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import bayes_srgca as sg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n(?:<!-- within (?P<within>[\d.]+) -->\n)?```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"([-−]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")


def run(text, folder):
    """Return each example of a page with what it prints. They share their variables."""
    shutil.copytree(ROOT / "models", folder / "models")
    scope, results = {"__name__": "__main__"}, []
    with contextlib.chdir(folder), warnings.catch_warnings():
        # Some examples are there to show these two; any other warning is an error.
        warnings.simplefilter("default", sg.DataWarning)
        warnings.simplefilter("default", sg.FitWarning)
        for example in EXAMPLE.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example["code"], "<example>", "exec"), scope)
            results.append((example, printed.getvalue()))
    return results


def number(text):
    return Decimal(text.replace("−", "-").replace(",", ""))


def last_place(value):
    return Decimal(1).scaleb(value.as_tuple().exponent)


def agree(shown, printed, within=None):
    """Return whether two outputs are the same, but for spacing and small errors in numbers."""
    first, second = NUMBER.split(shown), NUMBER.split(printed)
    if [part.split() for part in first[::2]] != [part.split() for part in second[::2]]:
        return False
    for a, b in zip(map(number, first[1::2]), map(number, second[1::2]), strict=True):
        unit = min(last_place(a), last_place(b))
        if abs(a - b) > (unit != 1) * max(2 * unit, min(Decimal(within or 0), abs(a) / 3)):
            return False
    return True


def unsupported(prose, source):
    """Return the figures in prose, less links and code, to which no number in `source` rounds."""
    known = [number(each) for each in NUMBER.findall(source)]
    words = re.sub(r"\]\([^)]*\)|`[^`]*`", "", prose)
    return [
        each
        for each in NUMBER.findall(words)
        if not any(2 * abs(number(each) - value) <= last_place(number(each)) for value in known)
    ]


def renew(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for example, printed in reversed(run(text, Path(folder))):
            if example["shown"] is not None:
                start, end = example.span("shown")
                text = text[:start] + re.sub(r" +\n", "\n", printed) + text[end:]
        for picture in Path(folder).glob("*.png"):
            if f"(figures/{picture.name})" in text:
                shutil.copy(picture, ROOT / "docs" / "figures")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:] or PAGES):
        renew(each)
