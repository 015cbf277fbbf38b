"""The table of docs/papers.md is what the library gives today."""

import re
import runpy
from pathlib import Path

import pytest

import weakhamcasadi as wh

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_page_has_every_row_that_the_script_prints(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    lines = list(runpy.run_path(str(ROOT / "benchmarks" / "papers.py"))["lines"]())
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    assert len(lines) > 20
    assert [line for line in lines if line not in page] == []


def test_the_scripts_and_functions_that_the_methods_run_in_exist():
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    scripts = set(re.findall(r"`(\w+\.py)`", page))
    present = {path.name for path in (ROOT / "examples").glob("*.py")}
    assert {name for name in present if name.startswith("flexible")} <= scripts <= present
    assert set(re.findall(r"`wh\.(\w+)", page)) <= set(wh.__all__)
