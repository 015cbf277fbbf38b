import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Loads a script of examples/ in an empty folder, and gives its global names."""
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)

    def load(name, run=False):
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__" if run else name)

    return load
