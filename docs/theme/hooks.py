"""MkDocs hooks: the course's notebooks and the scripts as pages, and equations as MathML.

MathML needs no script and no font server, so the site builds and reads without a network.
"""

import base64
import html
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[2]
SCRIPTS = re.compile(r"\]\(\.\./((?:examples|benchmarks)/[\w/]+)\.py\)")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Accents of full size, since small dots and bars look alike, and spaces around functions' names.
TYPOGRAPHY = {
    "<mover>": '<mover accent="true">',
    "&#x0005E;</mo></mover>": "ˆ</mo></mover>",
    "&#x0007E;</mo></mover>": "˜</mo></mover>",
    # No spaces around ∂, a slash or a bar, nor after a sign.
    "<mo>&#x02202;</mo>": "<mi>∂</mi>",
    r'<mo( stretchy="false")?>(&#x0002F;|&#x0007C;)<': r'<mo\1 lspace="0" rspace="0">\2<',
    "(&#x0003D;</mo><mo)(>&#x02212;)": r'\1 form="prefix"\2',
    r"<mi>((?:sin|cos|tan)h?|exp|ln)</mi>": r'<mo lspace="0.1em" rspace="0.1em">\1</mo>',
}
# By a notebook's text, so that `mkdocs serve` runs each only when it has changed.
_executed: dict[str, Any] = {}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        for uri, content in _notebook_files(file.src_uri.removesuffix(".ipynb"), file):
            files.append(File.generated(config, uri, content=content))
    for path in (*ROOT.glob("examples/**/*.py"), *ROOT.glob("benchmarks/**/*.py")):
        name, unlisted = path.relative_to(ROOT).as_posix(), InclusionLevel.NOT_IN_NAV
        page = f"# {name}\n\n````python\n{path.read_text(encoding='utf-8')}````\n"
        files.append(File.generated(config, f"{name[:-3]}.md", content=page, inclusion=unlisted))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. In the site they lead to the pages made above."""
    if page.file.generated_by:
        return markdown
    return SCRIPTS.sub(r"](\1.md)", markdown).replace(".ipynb)", ".md)")


def on_page_content(content: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        latex = html.unescape(match[2]).replace(r"\begin{aligned}", r"\begin{array}{rl}")
        markup = convert(latex.replace(r"\end{aligned}", r"\end{array}"), display=display)
        # The converter passes what it does not know through as text.
        if unknown := re.search(r"\\[A-Za-z]+|&(?=<)", markup):
            raise PluginError(f"Cannot set {unknown[0]} in the equation {match[2]}")
        for pattern, replacement in TYPOGRAPHY.items():
            markup = re.sub(pattern, replacement, markup)
        return markup

    return EQUATION.sub(mathml, content)


def _notebook_files(stem: str, file: File) -> Iterator[tuple[str, str | bytes]]:
    """The notebook's pictures and its page, from a fresh run."""
    name, parts = Path(stem).name, []
    for k, cell in enumerate(_run(file).cells):
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace(".ipynb)", ".md)"))
            continue
        shown = [f"```python\n{cell.source}\n```"]
        for j, output in enumerate(cell.outputs):
            data = output.get("data", {})
            if "image/png" in data:
                yield f"{stem}_{k}_{j}.png", base64.b64decode(data["image/png"])
                shown.append(f"![The figure that the code above draws]({name}_{k}_{j}.png)")
            elif "text/latex" in data:
                shown.append(f"$$\n{data['text/latex'].strip().strip('$').strip()}\n$$")
            else:
                shown.append(
                    f"```output\n{output.get('text', data.get('text/plain')).rstrip()}\n```"
                )
        text = "\n\n".join(shown)
        if "check" in cell.metadata.get("tags", ()):
            text = '??? question "The check"\n\n' + re.sub(r"(?m)^(?=.)", "    ", text)
        parts.append(text)
    parts.append(f"[Download this notebook]({name}.ipynb){{ download }}")
    yield f"{stem}.md", "\n\n".join(parts)


def _run(file: File) -> Any:
    """The last cell checks the exercise. It is run again after the solution, and must accept it."""
    solutions = (ROOT / "docs/course/solutions.md").read_text(encoding="utf-8")
    found = re.search(rf"\({file.name}\.ipynb\)\n\n```python\n(.*?)```", solutions, re.DOTALL)
    if found is None:
        raise PluginError(f"{file.src_uri} has no solution in solutions.md")
    if (text := file.content_string + found[1]) not in _executed:
        notebook = nbformat.reads(file.content_string, 4)
        notebook.cells.append(nbformat.v4.new_code_cell(found[1] + notebook.cells[-1].source))
        try:
            # An empty MPLBACKEND lets the kernel draw inline.
            client = NotebookClient(notebook, timeout=300, coalesce_streams=True)
            client.execute(env=os.environ | {"MPLBACKEND": ""})
        except CellExecutionError as error:
            raise PluginError(f"{file.src_uri} failed: {error}") from None
        if [output.get("text") for output in notebook.cells.pop().outputs] != ["Right.\n"]:
            raise PluginError(f"The check of {file.src_uri} does not accept its solution")
        _executed[text] = notebook
    return _executed[text]
