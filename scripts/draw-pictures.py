"""Redraws the manual's pictures in docs/images, or only those that are named as arguments."""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
# Line drawings lose nothing visible with this many colours, and take less than half the space.
COLOURS = 128


def example(name: str, run_name: str | None = None) -> dict[str, Any]:
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name=run_name)


def run_page(name: str) -> None:
    page = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})


def mesh() -> None:
    example("hypersensitive")["problem"](horizon=100).solve(tol=1e-9).plot_mesh().savefig("mesh")


def beam() -> None:
    figure = example("uncontrolled_beam")["problem"]().solve().plot()
    for axes in figure.axes:
        axes.set_xlabel(axes.get_xlabel() and "distance from the root")
    figure.savefig("beam")


def marching() -> None:
    names, points = example("uncontrolled_marching"), range(1, 6)
    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for name in names["FIVE_ELEMENTS"]:
        errors = [names["final_error"](name, count) for count in points]
        axes.semilogy(points, np.maximum(errors, 1e-16), "o-", label=name)
    axes.set(xlabel="points in each of 5 elements", ylabel="relative error", xticks=points)
    axes.legend(frameon=False)
    figure.savefig("marching")


# Each leaves NAME.png in the working folder. Any other picture is saved by the example of its name.
DRAWN_BY = {
    "car": lambda: run_page("index"),
    "jacobian": lambda: run_page("equations"),
    "overlay": lambda: run_page("reading"),
    "predictive": lambda: run_page("predictive"),
    "mesh": mesh,
    "beam": beam,
    "marching": marching,
}

if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "examples"))
    scripts = {path.stem for path in (ROOT / "examples").glob("*.py")}
    pictured = scripts & {path.stem for path in IMAGES.iterdir()}
    names, sys.argv = sys.argv[1:] or [*DRAWN_BY, *sorted(pictured)], sys.argv[:1]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in names:
            if name in DRAWN_BY:
                DRAWN_BY[name]()
            else:
                example(name, "__main__")
            plt.close("all")
            with Image.open(f"{name}.png") as picture:
                small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MEDIANCUT)
            small.save(IMAGES / f"{name}.png", optimize=True)
