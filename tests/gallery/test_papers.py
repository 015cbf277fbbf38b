"""The table of docs/papers.md is what the library gives today."""

import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_page_has_every_row_that_the_script_prints(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    lines = list(runpy.run_path(str(ROOT / "benchmarks" / "papers.py"))["lines"]())
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    assert len(lines) > 20
    assert [line for line in lines if line not in page] == []
