"""Every Python block in the README and docs, and every docstring example, runs as written."""

import doctest
import inspect
import json
import re
from pathlib import Path

import pytest

import polars_neb as neb

ROOT = Path(__file__).parent.parent
GUIDE = ["rates.md", "experiments.md", "features.md", "forecasts.md"]
# And spark.md, which Spark's tests run.
WITH_CODE = ["README.md", *(f"docs/{name}" for name in GUIDE)]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A block that imports one of these has a test of its own, which needs the others listed.
OPTIONAL = {"duckdb": ["pandas"], "sklearn": []}


def run_session(text, names, label):
    test = doctest.DocTestParser().get_doctest(text, names, label, label, 0)
    result = doctest.DocTestRunner().run(test, clear_globs=False)
    names.update(test.globs)
    assert not result.failed
    return result.attempted


def blocks_of(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    # .ci/run runs the README's shell commands.
    blocks = [block for block in blocks if (page.name, block[0]) != ("README.md", "sh")]
    assert {language for language, _ in blocks} == {"pycon"}
    return [text for _, text in blocks]


def imports(block, library):
    return f">>> import {library}" in block or f">>> from {library}" in block


def run_blocks(page):
    names, ran = {}, 0
    for text in blocks_of(page):
        if any(imports(text, library) for library in OPTIONAL):
            ran += text.count(">>> ")
        else:
            ran += run_session(text, names, page.name)
    return ran


@pytest.mark.parametrize("name", WITH_CODE)
def test_page(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_blocks(ROOT / name) == (ROOT / name).read_text(encoding="utf-8").count(">>> ") > 0


@pytest.mark.parametrize("library", OPTIONAL)
def test_other_library(library):
    for needed in (library, *OPTIONAL[library]):
        pytest.importorskip(needed)
    setup, *blocks = blocks_of(ROOT / "docs" / "features.md")
    [block] = (text for text in blocks if imports(text, library))
    names = {}
    run_session(setup, names, "features.md")
    assert run_session(block, names, library) > 0


def test_no_other_page_has_code_that_is_never_run():
    found = {page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))}
    assert found == {ROOT / name for name in (*WITH_CODE, "docs/spark.md")}


@pytest.mark.parametrize(
    "name",
    [
        "shrink",
        "posterior",
        "predict",
        "lift",
        "fit",
        "compare",
        "backtest",
        "PowerSeries",
        "Prior",
    ],
)
def test_docstring(name):
    assert run_session(getattr(neb, name).__doc__, {}, name) > 0


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", text).replace(" ", "-").lower() for text in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
FUNCTIONS = {f"neb.{name}": getattr(neb, name) for name in neb.__all__ if name != "__version__"}
MEMBERS = {f"Model.{name}": each for name, each in vars(neb.Model).items() if name[0] != "_"}
PUBLIC = FUNCTIONS | MEMBERS


def test_the_reference_has_a_section_for_all_that_is_public():
    assert [name for name in PUBLIC if f"# `{name}`\n" not in REFERENCE] == []
    assert f"This is version {neb.__version__}," in REFERENCE


def as_written(parameter):
    if parameter.kind is parameter.VAR_KEYWORD:
        return f"**{parameter.name}"
    default = parameter.default
    if default is parameter.empty:
        return parameter.name
    return f"{parameter.name}={json.dumps(default) if isinstance(default, str) else default}"


@pytest.mark.parametrize(
    "name",
    [name for name, each in PUBLIC.items() if inspect.isfunction(each)]
    + ["neb.Prior", "neb.PowerSeries"],
)
def test_the_reference_has_the_signature(name):
    """One that ends in "..." may leave out options that shrink has too."""
    called = re.escape(name.replace("Model.", "model."))
    [written] = re.findall(rf"^`{called}\((.*)\)`$", REFERENCE, re.MULTILINE)
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    by_position = [each for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    by_name = [each for each in parameters if each not in by_position]
    expected = [as_written(each) for each in by_position if each.name != "self"]
    expected += ["*"] * bool(by_name)
    if written.endswith("..."):
        shared = inspect.signature(neb.shrink).parameters
        expected += [*(as_written(each) for each in by_name if each.name not in shared), "..."]
    else:
        expected += map(as_written, by_name)
    assert written == ", ".join(expected)
