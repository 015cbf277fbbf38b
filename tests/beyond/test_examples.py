import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gears", "growth", "peak_shaving"])
def test_script_meets_its_reference_and_saves_its_picture(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert names["sol"].status == "optimal"
    assert names["sol"].objective == pytest.approx(names["REFERENCE"], rel=1e-9)
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
