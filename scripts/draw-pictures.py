"""Redraws the manual's pictures in docs/images, or only those that are named as arguments."""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
# Line drawings lose nothing visible with this many colours, and take less than half the space.
COLOURS = 128


def draw(name: str) -> None:
    """Leaves NAME.png in the working folder."""
    if name == "car":
        page = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    elif name == "mesh":
        problem = runpy.run_path(str(ROOT / "examples" / "hypersensitive.py"))["problem"]
        problem(horizon=100).solve(tol=1e-9).plot_mesh().savefig("mesh.png")
    else:
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def pictured() -> list[str]:
    scripts = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
    return ["car", "mesh", *(name for name in scripts if (IMAGES / f"{name}.png").exists())]


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "examples"))
    names, sys.argv = sys.argv[1:] or pictured(), sys.argv[:1]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in names:
            draw(name)
            plt.close("all")
            with Image.open(f"{name}.png") as picture:
                small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MEDIANCUT)
            small.save(IMAGES / f"{name}.png", optimize=True)
