"""Sets the docstrings' lines of the form `name: meaning` as a list, on the API page."""

import re
from typing import Any

from griffe import Extension

ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)


class ArgumentLists(Extension):
    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            summary, gap, rest = obj.docstring.value.partition("\n")
            obj.docstring.value = summary + gap + ARGUMENT.sub(r"\n- `\1`: ", rest)
