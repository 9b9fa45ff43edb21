"""The manual: its examples print what it shows, its figures have sources, and it covers the API."""

import inspect
import json
import re

import pytest
from doc_examples import EXAMPLE, PAGES, ROOT, agree, run, unsupported

import bayes_srgca as sg

README = (ROOT / "README.md").read_text("utf-8")
GUIDES = ["chart", "studies", "subject", "paper", "r-users"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_print_what_it_shows(page, tmp_path):
    text = page.read_text("utf-8")
    results = run(text, tmp_path)
    assert len(results) == text.count("```python\n")
    for example, printed in results:
        if example["shown"] is not None:
            assert agree(example["shown"], printed, example["within"]), printed


@pytest.mark.parametrize(
    ("shown", "printed", "within", "same"),
    [
        ("z  1.70", "z 1.72\n", None, True),
        ("z 1.70", "z 1.73", None, False),
        ("z 1.70", "z 1.73", "0.05", True),
        ("gain 98.3 rate 4.7", "gain 95.0 rate 0.5", "8", False),
        ("day 21", "day 20", "8", False),
        ("z 0.0", "z 0.03", None, False),
        ("z -1.7", "z 1.7", None, False),
        ("727 rows", "728 rows", None, False),
        ("passed", "FAILED", "1", False),
        ("1.0", "1.0 2.0", None, False),
    ],
)
def test_outputs_may_differ_only_by_small_errors(shown, printed, within, same):
    assert agree(shown, printed, within) == same


def test_a_quoted_figure_must_round_from_its_source():
    prose = "From 83 to 98 g, z = −2.1 or 2.1, in 7,040 rows of `df=5` ([a](b1.md))."
    assert unsupported(prose, "82.6 97.1 -2.14 7040") == ["98", "2.1"]


@pytest.mark.parametrize("name", GUIDES)
def test_the_words_under_an_output_quote_it(name):
    text = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    examples = [each for each in EXAMPLE.finditer(text) if each["shown"]]
    assert examples
    for example in examples:
        paragraph = text[example.end() :].strip().split("\n\n")[0]
        if not paragraph.startswith(("#", "|", "```")):
            assert not unsupported(paragraph, example[0])


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebooks_conclusion_quotes_its_outputs(path):
    *cells, last = json.loads(path.read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    outputs = [each for cell in code for each in cell["outputs"]]
    texts = [each.get("text") or each["data"].get("text/plain", "") for each in outputs]
    source = "\n".join("".join(text) for text in [*texts, *(cell["source"] for cell in code)])
    conclusion = "".join(last["source"])
    assert outputs and conclusion.startswith("## Conclusion")
    assert not unsupported(conclusion, source)
    assert not re.search(r"/(tmp|home|work|Users)/|site-packages", source)


def section(page, anchor):
    for part in re.split(r"^#+ ", (ROOT / page).read_text("utf-8"), flags=re.MULTILINE):
        title = part.partition("\n")[0]
        if re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") == anchor:
            return part
    raise LookupError(f"{page} has no section {anchor}.")


@pytest.mark.parametrize(
    "claim", section("README.md", "figures").split("\n- ")[1:], ids=lambda claim: claim[:30]
)
def test_a_headline_figure_stands_in_the_section_that_it_links(claim):
    links = re.findall(r"\]\((docs/[\w-]+\.md)#([\w-]+)\)", claim)
    assert links
    assert not unsupported(claim, "\n".join(section(*link) for link in links))


def test_the_readmes_model_is_the_one_that_auto_model_chooses():
    with pytest.warns(sg.DataWarning, match="Dropped 21 of 748"):
        written = sg.read_model(ROOT / re.search(r"srgca fit (\S+)", README)[1])
    chosen = sg.auto_model(written.data, "bmi", "age")
    for part in ("formula", "sigma", "family", "skew", "tails"):
        assert getattr(written, part) == getattr(chosen, part)
    assert f"{len(written.data)} Dutch boys" in README
    assert written.fit().check()["passed"].all()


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
    assert not [
        page.name
        for page in PAGES[1:]
        if f"docs/{page.name}" not in README and page.stem != "index"
    ]
