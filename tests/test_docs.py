"""Every Python block in the README and docs, and every docstring example, runs as written."""

import doctest
import re
from pathlib import Path

import pytest

import polars_neb as neb

ROOT = Path(__file__).parent.parent
WITH_CODE = ["README.md", "docs/guide.md"]  # and spark.md, which Spark's tests run
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_session(text, names, label):
    test = doctest.DocTestParser().get_doctest(text, names, label, label, 0)
    result = doctest.DocTestRunner().run(test, clear_globs=False)
    names.update(test.globs)
    assert not result.failed
    return result.attempted


def run_blocks(page):
    names, ran = {}, 0
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if (page.name, language) != ("README.md", "sh"):  # .ci/run runs those
            assert language == "pycon"
            ran += run_session(text, names, page.name)
    return ran


@pytest.mark.parametrize("name", WITH_CODE)
def test_page(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_blocks(ROOT / name) == (ROOT / name).read_text(encoding="utf-8").count(">>> ") > 0


def test_no_other_page_has_code_that_is_never_run():
    found = {page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))}
    assert found == {ROOT / name for name in (*WITH_CODE, "docs/spark.md")}


@pytest.mark.parametrize(
    "name", ["shrink", "posterior", "predict", "fit", "compare", "backtest", "PowerSeries", "Prior"]
)
def test_docstring(name):
    assert run_session(getattr(neb, name).__doc__, {}, name) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
