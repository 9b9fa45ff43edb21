"""The manual: its examples run, and it covers the public API."""

import inspect
import re
import shutil
import warnings
from pathlib import Path

import pytest

import bayes_srgca as sg

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    with warnings.catch_warnings():
        # Some examples are there to show these two; any other warning is an error.
        warnings.simplefilter("default", sg.DataWarning)
        warnings.simplefilter("default", sg.FitWarning)
        for code in EXAMPLE.findall(page.read_text("utf-8")):
            exec(compile(code, page.name, "exec"), scope)
    assert scope["sg"] is sg


def public_names():
    for name in sg.__all__:
        value = getattr(sg, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{each}", getattr(value, each)) for each in value.__all__)
        else:
            yield name, value


@pytest.mark.parametrize(
    ("name", "value"), list(public_names()), ids=lambda each: each if isinstance(each, str) else ""
)
def test_a_public_name_is_documented(name, value):
    assert f"::: bayes_srgca.{name}\n" in (ROOT / "docs" / "api.md").read_text("utf-8")
    members = inspect.getmembers(value) if inspect.isclass(value) else []
    own = [
        each
        for key, each in members
        if key[0] != "_" and (inspect.isfunction(each) or isinstance(each, property))
    ]
    assert all(inspect.getdoc(each) for each in [value, *own])


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert not [
        page.name
        for page in PAGES[1:]
        if f"docs/{page.name}" not in readme and page.stem != "index"
    ]
