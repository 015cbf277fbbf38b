"""Each page's Python blocks run in order, and print what the `output` block after them says."""

import contextlib
import io
import os
import re
import sys
import types
from pathlib import Path

import pytest

import weakhamcasadi as wh

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)
EXTRAS = {"pyomo", "rockit", "dask", "distributed", "cyipopt", "sympy"}
FIRST = {"README.md", "index.md"}


@contextlib.contextmanager
def skipped_without_extra():
    """The page is skipped from the block that lacks an extra, except where CI has installed all."""
    try:
        yield
    except Exception as error:
        cause = error
        while cause and not isinstance(cause, ModuleNotFoundError):
            cause = cause.__context__
        if cause and str(cause.name).split(".")[0] in EXTRAS and "ALL_EXTRAS" not in os.environ:
            pytest.skip(f"needs {cause.name}")
        raise


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in FIRST else pytest.mark.slow)
        for page in PAGES
        if BLOCK.search(page.read_text(encoding="utf-8"))
    ],
)
def test_page_runs_and_prints_what_it_says(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in BLOCK.finditer(text):
        code, expected = block.groups()
        # Blank lines in front make a traceback point into the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + code
        with skipped_without_extra(), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(source, str(page), "exec"), vars(module))
        assert expected in (None, printed.getvalue()), f"{code}printed\n{printed.getvalue()}"


def test_api_page_gives_each_public_name_an_example():
    entries = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("\n::: ")[1:]
    shown = {entry.split()[0] for entry in entries if BLOCK.search(entry)}
    assert {f"weakhamcasadi.{name}" for name in wh.__all__} <= shown
