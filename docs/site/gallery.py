"""The gallery: a page for each section of demos/README.md, with the demo's problem, program and picture."""

import ast
import re
from pathlib import Path
from typing import NamedTuple

LANGUAGES = {".py": "python", ".toml": "toml", ".sbatch": "bash", ".geo": "text"}
PICTURE = re.compile(r"^!\[.*\]\(.*\)$", re.MULTILINE)


class Demo(NamedTuple):
    """A section `## [title](path)`, whose first paragraph is the `summary`. The rest shows the `result`."""

    title: str
    path: Path
    summary: str
    result: str


def gallery(folder: Path) -> dict[str, str]:
    """The Markdown of each page, by its file name. README.md is the overview."""
    introduction, *sections = re.split(r"^## ", (folder / "README.md").read_text("utf-8"), flags=re.MULTILINE)
    demos = [read_section(folder, section) for section in sections]
    present = {path for path in folder.iterdir() if path.suffix in LANGUAGES or programs(path)}
    if missing := present - {demo.path for demo in demos}:
        raise SystemExit(f"demos/README.md has no section for {sorted(path.name for path in missing)}")
    pages = {f"{demo.path.stem}.md": demo_page(demo) for demo in demos}
    contents = "\n".join(["```{toctree}", ":hidden:", *pages, "```"])
    return pages | {"README.md": "\n\n".join([introduction, *map(card, demos), contents])}


def read_section(folder: Path, section: str) -> Demo:
    heading, summary, *result = section.strip().split("\n\n")
    if not (link := re.fullmatch(r"\[(.+)\]\((.+)\)", heading)):
        raise SystemExit(f"demos/README.md: the heading {heading!r} must be a link to its demo")
    return Demo(link[1], folder / link[2], summary, "\n\n".join(result))


def programs(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.suffix in LANGUAGES)


def card(demo: Demo) -> str:
    lines = [*PICTURE.findall(demo.result)[:1], f"**[{demo.title}]({demo.path.stem}.md)**", demo.summary]
    return "\n\n".join(['<div class="card">', *lines, "</div>"])


def demo_page(demo: Demo) -> str:
    parts = [f"# {demo.title}", demo.summary]
    if demo.path.is_dir():
        for path in programs(demo.path):
            parts += [f"## {path.name}", listing(path, path.read_text("utf-8"))]
    else:
        source = demo.path.read_text("utf-8")
        module = ast.parse(source)
        program = "\n".join(source.splitlines()[module.body[0].end_lineno :])
        parts += ["## Problem", ast.get_docstring(module)]
        parts += ["## Program", f"`demos/{demo.path.name}`", listing(demo.path, program)]
    return "\n\n".join(parts + (["## Result", demo.result] if demo.result else []))


def listing(path: Path, text: str) -> str:
    return f"```{LANGUAGES[path.suffix]}\n{text.strip()}\n```"
