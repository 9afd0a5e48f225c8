"""The guide for contributors names files and definitions that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "polars_neb"
NAMED = set(re.findall(r"`([^` ]+)`", (ROOT / "docs" / "contributing.md").read_text("utf-8")))


def test_every_path_exists():
    paths = {name for name in NAMED if name.endswith(("/", ".py"))}
    assert len(paths) > 40
    assert not {path for path in paths if not ((PACKAGE / path).exists() or (ROOT / path).exists())}


def test_every_class_and_constant_exists():
    code = "".join(file.read_text("utf-8") for file in ROOT.glob("[pt]*/**/*.py"))
    defined = set(re.findall(r"^(?:class )?([A-Z]\w+)", code, re.MULTILINE))
    assert {name for name in NAMED if re.fullmatch(r"[A-Z]\w+", name)} <= defined
