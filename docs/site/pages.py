"""Collect the pages of the site in a folder, laid out as in the repository: `pages.py FOLDER`."""

import os
import re
import shutil
import sys
from pathlib import Path

from gallery import gallery
from reference import reference

ROOT = Path(__file__).resolve().parents[2]
WRITTEN_PAGES = ["README.md", "CONTRIBUTING.md", "docs/*.md", "benchmarks/**/*.md"]
# A bare name is a page under docs/. Sphinx warns of a page that is missing here.
NAVIGATION = {
    "Get started": ["installation", "tutorial", "meshes", "what-works", "/demos/README"],
    "Reproduce a paper": ["published-results", "studies", "adaptivity", "hp-elements", "edges-and-energy"],
    "Control a process": ["controls", "time", "flow"],
    "Calibrate a model": [
        "tutorial-measurements",
        "tutorial-coefficient",
        "calibration",
        "data",
        "sweeps",
        "uncertainty",
    ],
    "Bring your own program": ["forms", "api", "coming-from"],
    "Run on a cluster": ["clusters", "model-files", "choosing-a-solver", "performance"],
    "Look up": ["problem-files", "command-line", "results", "theory"],
    "API reference": [f"/reference/{name}" for name in reference()],
    "Develop": [
        "/CONTRIBUTING",
        "architecture",
        "formats",
        "/benchmarks/README",
        "/benchmarks/published/README",
    ],
}


def navigation() -> str:
    trees = []
    for caption, names in NAVIGATION.items():
        entries = [name if name.startswith("/") else f"docs/{name}" for name in names]
        trees += ["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```"]
    return "\n".join(trees)


def relinked(page: Path, text: str, pages: dict[Path, str]) -> str:
    """Links to a demo lead to its page, and those to other files of the repository become plain text."""

    def replace(link: re.Match[str]) -> str:
        label, target, anchor = link[1], Path(os.path.normpath(page.parent / link[2])), link[3] or ""
        if not (ROOT / target).exists():
            return link[0]  # A generated page, or a mistake that Sphinx reports.
        for candidate in (target, target.with_suffix(".md"), target / "README.md"):
            if candidate in pages:
                return f"[{label}](/{site_path(candidate)}{anchor})"
        return label

    return re.sub(r"(?<![!\w])\[([^][]+)\]\((?!http)([^)#]+)(#[^)]*)?\)", replace, text)


def site_path(page: Path) -> Path:
    return Path("index.md") if page == Path("README.md") else page


def collect(folder: Path) -> None:
    written = [path for pattern in WRITTEN_PAGES for path in ROOT.glob(pattern)]
    pages = {path.relative_to(ROOT): path.read_text("utf-8") for path in written}
    pages |= {Path("demos", name): text for name, text in gallery(ROOT / "demos").items()}
    pages |= {Path("reference", name): text for name, text in reference().items()}
    pages[Path("README.md")] += navigation()
    shutil.copytree(ROOT / "docs/images", folder / "docs/images")
    for page, text in pages.items():
        (folder / page).parent.mkdir(parents=True, exist_ok=True)
        (folder / site_path(page)).write_text(relinked(page, text, pages), "utf-8")


if __name__ == "__main__":
    collect(Path(sys.argv[1]))
