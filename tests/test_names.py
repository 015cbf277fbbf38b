"""What no linter checks in the source."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_no_two_classes_have_one_name():
    files = defaultdict(list)
    for path in [*ROOT.glob("weakhamcasadi/**/*.py"), *ROOT.glob("pyomo_ext/**/*.py")]:
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                files[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert files["Problem"]
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}
