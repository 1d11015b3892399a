"""A Sphinx extension that shows docstrings as `help` does: |u| and x* are formulas, and not markup."""

import re
from typing import Any

from sphinx.application import Sphinx

BEFORE_NAPOLEON = 400  # Sphinx's default priority is 500.


def escape_markup(app: Sphinx, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    text, marker, example = "\n".join(lines).partition(">>>")
    code_or_markup = r"(`[^`]*`|^ *\*+\w+:)|([|*])"  # The name in "**options: ..." counts as code.
    text = re.sub(code_or_markup, lambda found: found[1] or "\\" + found[2], text, flags=re.MULTILINE)
    lines[:] = (text + marker + example).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", escape_markup, priority=BEFORE_NAPOLEON)
