"""The modules of the package import each other without a circle."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "ocp_dolfinx").rglob("*.py")
}


def imported_by(path):
    """The package's modules that a file names, also inside functions and under TYPE_CHECKING."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            names |= {member if member in MODULES else node.module for member in members}
    return names & MODULES.keys()


def test_imports_have_no_cycle():
    graph = {name: imported_by(path) for name, path in MODULES.items()}
    graphlib.TopologicalSorter(graph).prepare()  # Its CycleError lists the modules of a cycle.


def test_importing_the_package_loads_no_heavy_library(run):
    loaded = run("python", "-c", "import sys, ocp_dolfinx; print(*sys.modules)").stdout.split()
    assert {"scipy.io", "scipy.sparse", "gmsh", "matplotlib", "h5py"}.isdisjoint(loaded)
